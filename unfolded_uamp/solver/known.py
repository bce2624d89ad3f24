"""With G known, H is one linear solve: that of the block layer, with its matrix factored once.

The capture is y = B h + w for each user, where column n of B is Φ_n ⊗ g_n. Each g_n has unit mean
power, so its free scale is gone, and h_n has a power p_n that is learnt from the capture.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_uamp.network.problem import RANK_FLOOR, Pilots, Problem
from unfolded_uamp.solver.outcome import Outcome, gather_trials
from unfolded_uamp.system.signal import contract
from unfolded_uamp.system.tensors import TINY, abs2, add_diagonal, energy

KEPT_BYTES = 2**29
"""The factors of this many subcarriers' matrices are kept between captures."""
SPREADS = (0.03, 0.25, 0.5, 1.0, 2.0, 4.0)
"""Standard deviations of log p_n, of which the likeliest is the elements' prior."""
WORTHWHILE = 0.01
"""New powers are used if they promise to remove this share of the error."""
MOST_ROUNDS = 12


class Factored(NamedTuple):
    """BᴴB = C ∘ g* gᵀ = V diag(values) Vᴴ, without its null space."""

    V: Tensor  # (N, R)
    values: Tensor  # (R,)
    shares: Tensor  # (R, N) |V|²


def _factor(pilots: Pilots, g: Tensor) -> Factored:
    Psi, precise = pilots.transform.Psi.to(torch.complex128), g.to(torch.complex128)
    wide = len(Psi) * g.shape[1] < pilots.N  # then B Bᴴ is the smaller matrix
    B = (Psi.unsqueeze(1) * precise.mT).flatten(0, 1) if wide else None
    gram = pilots.precise_gram * (precise.conj() @ precise.mT) if B is None else B @ B.mH
    values, V = torch.linalg.eigh(gram)
    kept = values >= RANK_FLOOR[g.real.dtype] * values[-1]
    values, V = values[kept] + TINY, V[:, kept]
    V = (V if B is None else B.mH @ V * values.rsqrt()).to(g.dtype).contiguous()
    return Factored(V, values.to(g.real.dtype), abs2(V).mT.contiguous())


class KnownG:
    """G (F, M, N) in any units, and what depends on it and Φ alone. A narrow band has F = 1."""

    def __init__(self, G: Tensor, pilots: Pilots) -> None:
        self.pilots, dtype = pilots, pilots.Phi.dtype
        peak = torch.view_as_real(G).abs().amax((1, 3)).unsqueeze(-1)  # keeps the squares in range
        g = G.mT / torch.where(peak > 0, peak, 1)
        root = (abs2(g).mean(-1, keepdim=True) + TINY).sqrt()
        self.G, self.g = G.to(dtype), (g / root).to(dtype).contiguous()
        self.size = torch.where(peak > 0, peak * root, 1)  # (F, N, 1)
        self._factored: dict[int, Factored] = {}

    def factored(self, subcarrier: int) -> Factored:
        factored = self._factored.get(subcarrier) or _factor(self.pilots, self.g[subcarrier])
        if 1.5 * factored.V.nbytes * len(self._factored) < KEPT_BYTES:
            self._factored[subcarrier] = factored
        return factored

    def matching(self, G: Tensor, H: Tensor) -> tuple[Tensor, Tensor]:
        """The known G and the H that goes with it, from a pair (B, [F], ...) in other scales."""
        along = (self.g.conj() * G.mT).mean(-1, keepdim=True)
        return self.G.expand_as(G), (H * (along / self.size)).to(H.dtype)


def _likeliest_levels(problem: Problem, values: Tensor, z: Tensor, rest: Tensor) -> Tensor:
    """(2, B, 1) the p and σ² under which z_i ~ CN(0, p values_i + σ²) and the rest is noise."""
    _, M, K, L = problem.sizes
    seen = energy(z)  # (B, R)
    ratios = values.mean() * torch.logspace(-14, 3, 69, dtype=seen.dtype, device=seen.device)
    noise_shares = ratios / (values.unsqueeze(-1) + ratios)  # for each σ² / p
    noises = (seen @ noise_shares + rest + TINY) / (L * M * K)
    best = (L * M * noises.log() - noise_shares.log().sum(0)).argmin(1, keepdim=True)
    noise = noises.gather(1, best).clamp_min(problem.rounding**2)
    return torch.stack([noise / ratios[best], noise])


def _element_powers(seen: Tensor, blur: Tensor, K: int, weight: Tensor) -> Tensor:
    """(B, N) the posterior mean of p_n, from the power of K samples of variance p_n + blur."""
    level = ((seen - blur) * weight).sum(1, keepdim=True) / (weight.sum(1, keepdim=True) + TINY)
    level = level.clamp_min(1e-6).unsqueeze(-1)
    logs = torch.linspace(-10, 6, 33, dtype=seen.dtype, device=seen.device)
    spreads = seen.new_tensor(SPREADS).unsqueeze(-1)
    priors = (-((logs + spreads.square() / 2) / spreads).square() / 2).clamp_min(-30).softmax(1)
    total = level * logs.exp() + blur.unsqueeze(-1)  # (B, N, powers)
    fit = -K * (total.log() + seen.unsqueeze(-1) / total)
    likelihood = (fit - fit.amax(-1, keepdim=True)).clamp_min(-30).exp()
    prior = priors[(likelihood @ priors.mT).log().sum(1).argmax(1)].unsqueeze(-1)
    return (likelihood @ (prior * logs.exp().unsqueeze(-1)) / (likelihood @ prior) * level)[..., 0]


def _posterior(
    factored: Factored, z: Tensor, power: Tensor, noise: Tensor
) -> tuple[Tensor, Tensor]:
    """h (B, N, K) for unequal powers, and (B, N) the share of each p_n that the capture fixed."""
    W = (factored.V.mH * factored.values.sqrt().unsqueeze(-1)).to(torch.complex128)
    W = W * power.sqrt().unsqueeze(1)
    root = torch.linalg.cholesky_ex(add_diagonal(W @ W.mH, noise)).L
    W, white = (torch.linalg.solve_triangular(root, x.to(W.dtype), upper=False) for x in (W, z))
    return (W.mH @ white).to(z.dtype) * power.sqrt().unsqueeze(-1), energy(W.mT).to(power.dtype)


def _solve(problem: Problem, g: Tensor, factored: Factored) -> Outcome:
    N, M, K, L = problem.sizes
    V, values, shares = factored
    root, g = values.sqrt().unsqueeze(-1), g.expand(len(problem.Y), N, M)
    z = V.mH @ contract(problem.Q.mT, g) / root  # (B, R, K), with white noise
    rest = problem.residual(g, V @ (z / root)).unsqueeze(1) * (L * M * K) * (len(values) < L * M)
    power, noise = _likeliest_levels(problem, values, z, rest)
    gain = power * values / (power * values + noise)
    h, learnt, power = V @ (z * gain.unsqueeze(-1) / root), gain @ shares, power.expand(-1, N)
    # 1 - learnt, without the cancellation that it suffers at high SNR
    unseen = (1 - shares.sum(0)).clamp_min(0) * (len(values) < N)
    left = unseen + noise / (power[:, :1] * values + noise) @ shares

    for _ in range(MOST_ROUNDS):
        # Without its own prior, element n is seen as h_n / learnt, in noise of the variance `blur`.
        known = learnt.clamp_min(1e-6)
        blur = power * left / known
        better = _element_powers(energy(h) / (K * known.square()), blur, K, known.square())
        now = (left.square() * better + known.square() * blur).sum(1)
        worthwhile = (better * blur / (better + blur + TINY)).sum(1) < (1 - WORTHWHILE) * now
        if not worthwhile.any():
            break
        power = torch.where(worthwhile.unsqueeze(1), better, power)
        h[worthwhile], learnt[worthwhile] = _posterior(
            factored, z[worthwhile], power[worthwhile], noise[worthwhile]
        )
        left[worthwhile] = (1 - learnt[worthwhile]).clamp_min(problem.rounding)

    residual = (rest[:, 0] + energy(z - root * (V.mH @ h), 2)) / (L * M * K)
    error = K * (power * left * energy(g) / M).sum(1)
    yes = torch.ones_like(residual, dtype=torch.bool)
    expected = error / (energy(h, 2) + error + TINY)
    return Outcome(g, h, noise[:, 0], residual, yes.long(), yes, ~yes, expected)


def solve_known(known: KnownG, problem: Problem, places: Tensor | None = None) -> Outcome:
    """A narrowband problem, whose trials lie at `places` among the captures' subcarriers."""
    if places is None:
        return _solve(problem, known.g[0], known.factored(0))
    subcarriers, parts = places % len(known.g), []
    for f in subcarriers.unique().tolist():
        trials = (subcarriers == f).nonzero()[:, 0]
        parts.append((trials, _solve(problem.select(trials), known.g[f], known.factored(f))))
    return gather_trials(parts)
