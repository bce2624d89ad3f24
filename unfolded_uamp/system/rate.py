"""The uplink sum rate log2 det(I + E Eᴴ) of E = D + G diag(θ) H, and phases θ that maximise it.

G, H and D are in units where the noise and each user's symbols have unit power.
"""

import math

import torch
from torch import Tensor

from unfolded_uamp.system.tensors import add_diagonal, fixed_normal

RANDOM_STARTS = 3
MOST_SWEEPS = 30
LEAST_GAIN = 3e-4
"""Sweeps end when the rate grows by less than this share."""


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
