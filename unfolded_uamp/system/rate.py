"""The uplink sum rate log2 det(I + E Eᴴ) of E = D + G diag(θ) H, and phases θ that maximise it.

G, H and D are in units where the noise and each user's symbols have unit power.
"""

import math

import torch
from torch import Tensor

from unfolded_uamp.system.tensors import abs2, add_diagonal, energy, fixed_normal

RANDOM_STARTS = 3
MOST_SWEEPS = 30
LEAST_GAIN = 3e-4
"""Sweeps end when the rate grows by less than this share."""
MOST_STEPS = 60
POWER_STEPS = 20
TRIED_PHASES = 8


def _effective(G: Tensor, H: Tensor, D: Tensor, theta: Tensor) -> Tensor:
    return D + (G * theta.unsqueeze(-2)) @ H


def sum_rate(G: Tensor, H: Tensor, D: Tensor, theta: Tensor) -> Tensor:
    """(...) in bit/s/Hz, with joint decoding."""
    return torch.linalg.svdvals(_effective(G, H, D, theta)).square().log1p().sum(-1) / math.log(2)


def _nearest(z: Tensor, bits: int | None) -> Tensor:
    """The allowed reflection coefficient nearest in angle to z."""
    angle = z.angle()
    if bits is not None:
        step = 2 * math.pi / 2**bits
        angle = step * (angle / step).round()
    return torch.exp(1j * angle)


def _ascend(G: Tensor, H: Tensor, D: Tensor, theta: Tensor, bits: int | None) -> Tensor:
    """Give one element after another its best phase, as in Zhang and Zhang (2020).

    With E = A + θ_n g hᵀ, the determinant is a constant plus 2 Re(θ_n vᴴ B⁻¹ g), where v = A h*
    and B = I + A Aᴴ + ‖h‖² g gᴴ. The last term only scales B⁻¹g, so it can be left out.
    """
    theta, rate = _nearest(theta, bits), G.real.new_zeros(())
    for _ in range(MOST_SWEEPS):
        E = _effective(G, H, D, theta)
        for n in range(G.shape[-1]):
            g, h = G[..., n : n + 1], H[..., n : n + 1, :]
            path = g * h
            A = E - theta[..., n, None, None] * path
            solved = torch.linalg.solve_ex(add_diagonal(A @ A.mH, 1.0), path).result
            theta[..., n] = _nearest((A * solved.conj()).sum((-2, -1)), bits)
            E = A + theta[..., n, None, None] * path
        older, rate = rate, sum_rate(G, H, D, theta)
        if (rate - older <= LEAST_GAIN * rate).all():
            break
    return theta


def best_phases(G: Tensor, H: Tensor, D: Tensor, bits: int | None = None) -> Tensor:
    """(..., N): the best of several local maxima."""
    if G.shape[-2] > H.shape[-1]:  # the transpose has the same rate, and smaller matrices
        G, H, D = H.mT, G.mT, D.mT
    # One start maximises the received power ‖E‖², which is what counts at low SNR.
    strongest = torch.linalg.eigh((G.mH @ G) * (H.conj() @ H.mT)).eigenvectors[..., -1]
    random = fixed_normal(RANDOM_STARTS, G.shape[-1], G).view(-1, *[1] * (G.ndim - 2), G.shape[-1])
    starts = torch.cat([strongest.unsqueeze(0), random.expand(-1, *strongest.shape)])
    theta = _ascend(G, H, D, starts, None)
    if bits is not None:
        theta = _ascend(G, H, D, theta, bits)
    best = sum_rate(G, H, D, theta).argmax(0, keepdim=True)
    return theta.take_along_dim(best.unsqueeze(-1), 0)[0]


def _pull(G: Tensor, H: Tensor, weighted: Tensor) -> Tensor:
    """(..., N) Σ_f g_nᴴ weighted h_n*, for G (..., F, M, N) and weighted (..., F, M, K)."""
    return (G.conj() * (weighted @ H.mH)).sum((-3, -2))


def _band_rate(G: Tensor, H: Tensor, D: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
    """The rate summed over the band in nats, and (..., N) half its slope along each phase."""
    E = _effective(G, H, D, theta.unsqueeze(-2))
    gram = E @ E.mH
    # The guard keeps the matrix positive definite where the noise is lost in rounding.
    root = torch.linalg.cholesky_ex(add_diagonal(gram, 1 + 1e-14 * energy(E, 2).unsqueeze(-1))).L
    slope = (theta.conj() * _pull(G, H, torch.cholesky_solve(E, root))).imag
    return 2 * root.diagonal(dim1=-2, dim2=-1).real.log().sum((-2, -1)), slope


def _climb(G: Tensor, H: Tensor, D: Tensor, theta: Tensor) -> Tensor:
    """Turn all elements at once, each by a step that grows while its slope keeps its sign."""
    rate, slope = _band_rate(G, H, D, theta)
    best, step = theta, torch.full_like(slope, 0.3)
    for _ in range(MOST_STEPS):
        theta, older = theta * torch.exp(1j * step * slope.sign()), slope
        reached, slope = _band_rate(G, H, D, theta)
        best = torch.where((reached > rate).unsqueeze(-1), theta, best)
        rate = torch.maximum(rate, reached)
        step = (step * torch.where(slope * older > 0, 1.2, 0.5)).clamp_max(1)
    return best


def _ascend_band(G: Tensor, H: Tensor, D: Tensor, theta: Tensor, bits: int) -> Tensor:
    """`_ascend` over the band, among the allowed phases nearest to an element's own.

    Each subcarrier's determinant is proportional to |1 + θ vᴴB⁻¹g|² + gᴴB⁻¹g (‖h‖² - vᴴB⁻¹v),
    with B = I + A Aᴴ.
    """
    count = min(2**bits, TRIED_PHASES)
    turns = torch.arange(count, dtype=G.real.dtype, device=G.device) - count // 2
    turns = torch.exp(2j * math.pi / 2**bits * turns)
    theta = _nearest(theta, bits)
    rate = _band_rate(G, H, D, theta)[0]
    for _ in range(MOST_SWEEPS):
        E = _effective(G, H, D, theta.unsqueeze(-2))
        for n in range(G.shape[-1]):
            g, h = G[..., n : n + 1], H[..., n : n + 1, :]
            A = E - theta[..., n, None, None, None] * (g * h)
            pair = torch.cat(torch.broadcast_tensors(g, A @ h.mH), -1)
            forms = pair.mH @ torch.linalg.solve_ex(add_diagonal(A @ A.mH, 1.0), pair).result
            rest = (forms[..., 0, :1].real * (energy(h) - forms[..., 1, 1:].real)).clamp_min(0)
            tried = theta[..., n, None] * turns
            gain = (abs2(1 + tried.unsqueeze(-2) * forms[..., 1, :1]) + rest).log().sum(-2)
            theta[..., n] = tried.gather(-1, gain.argmax(-1, keepdim=True))[..., 0]
            E = A + theta[..., n, None, None, None] * (g * h)
        older, rate = rate, _band_rate(G, H, D, theta)[0]
        if (rate - older <= LEAST_GAIN * rate).all():
            break
    return _nearest(theta, bits)


def best_band_phases(G: Tensor, H: Tensor, D: Tensor, bits: int | None = None) -> Tensor:
    """(..., N) for all subcarriers of G (..., F, M, N). It forms no N x N matrix."""
    if G.shape[-2] > H.shape[-1]:
        G, H, D = H.mT, G.mT, D.mT
    shape = (*G.shape[:-3], G.shape[-1])
    strongest, *starts = (
        row.expand(shape) for row in fixed_normal(1 + RANDOM_STARTS, shape[-1], G)
    )
    for _ in range(POWER_STEPS):  # towards the most received power
        strongest = _nearest(_pull(G, H, _effective(G, H, D, strongest.unsqueeze(-2))), None)
    climbed = [_climb(G, H, D, _nearest(start, None)) for start in (strongest, *starts)]
    theta = (
        torch.stack(climbed) if bits is None else _ascend_band(G, H, D, torch.stack(climbed), bits)
    )
    best = sum_rate(G, H, D, theta.unsqueeze(-2)).sum(-1).argmax(0, keepdim=True)
    return theta.take_along_dim(best.unsqueeze(-1), 0)[0]
