"""With G known, H is one linear solve: that of the block layer, with its matrix factored once.

The capture is y = B h + w for each user, where column n of B is Φ_n ⊗ g_n. Each g_n has unit mean
power, so its free scale is gone, and h_n has a power p_n that is learnt from the capture.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_uamp.network.block.given import GivenNetwork, GivenState
from unfolded_uamp.network.noise import LEAST_SIGNAL
from unfolded_uamp.network.problem import RANK_FLOOR, Pilots, Problem
from unfolded_uamp.network.scalars import as_columns, per_trial
from unfolded_uamp.solver.judge.linearised import sounded_trace
from unfolded_uamp.solver.models.fading import Sight, learn_powers
from unfolded_uamp.solver.models.model import Model
from unfolded_uamp.solver.models.wideband.band import across_band
from unfolded_uamp.solver.run.loop import Limits, run
from unfolded_uamp.solver.run.outcome import Outcome, gather_trials
from unfolded_uamp.solver.run.progress import Progress
from unfolded_uamp.solver.run.stopping import Convergence
from unfolded_uamp.system.tensors import TINY, abs2, add_diagonal, energy

KEPT_BYTES = 2**29
"""The factors of this many subcarriers' matrices are kept between captures."""
MOST_ROUNDS = 12


class Levels(NamedTuple):
    """A grid of T values of σ² / p."""

    ratios: Tensor  # (T,)
    noise_shares: Tensor  # (T, R) of each direction's power
    log_sum: Tensor  # (T,) of those shares
    log_prior: Tensor  # (T,) flat in σ, so that noise which hardly shows is not taken for none


class Factored(NamedTuple):
    """BᴴB = C ∘ g* gᵀ = V diag(values) Vᴴ, without its null space."""

    V: Tensor  # (N, R)
    values: Tensor  # (R,)
    shares: Tensor  # (R, N) |V|²
    unseen: Tensor  # (N,) each element's share in the null space
    levels: Levels


class Spare(NamedTuple):
    """Of Φᴴ Ω Φ, where Ω (L, L) is what least squares for h leaves, as a mean over the antennas."""

    diagonal: Tensor  # (N,)
    squares: Tensor  # (2 N²,) of its entries, each twice: for a real and an imaginary part
    rank: float  # of Ω, in effect


def _levels(values: Tensor) -> Levels:
    ratios = values.mean() * torch.logspace(-14, 3, 69, dtype=values.dtype, device=values.device)
    shares = ratios.unsqueeze(1) / (values + ratios.unsqueeze(1))
    return Levels(ratios, shares, shares.log().sum(1), ratios.log() / 2)


def _factor(pilots: Pilots, g: Tensor) -> Factored:
    Psi, precise = pilots.transform.Psi.to(torch.complex128), g.to(torch.complex128)
    wide = len(Psi) * g.shape[1] < pilots.N  # then B Bᴴ is the smaller matrix
    B = (Psi.unsqueeze(1) * precise.mT).flatten(0, 1) if wide else None
    gram = pilots.precise_gram * (precise.conj() @ precise.mT) if B is None else B @ B.mH
    values, V = torch.linalg.eigh(gram)
    kept = values >= RANK_FLOOR[g.real.dtype] * values[-1]
    values, V = values[kept] + TINY, V[:, kept]
    V = (V if B is None else B.mH @ V * values.rsqrt()).to(g.dtype).contiguous()
    values, shares = values.to(g.real.dtype), abs2(V).mT.contiguous()
    unseen = (1 - shares.sum(0)).clamp_min(0) * (len(values) < pilots.N)
    return Factored(V, values, shares, unseen, _levels(values))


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
        self._spare: dict[int, Spare] = {}
        self._split: tuple[Tensor, Tensor, Tensor] | None = None

    def factored(self, subcarrier: int) -> Factored:
        factored = self._factored.get(subcarrier) or _factor(self.pilots, self.g[subcarrier])
        if 1.5 * factored.V.nbytes * len(self._factored) < KEPT_BYTES:
            self._factored[subcarrier] = factored
        return factored

    def ranks(self) -> dict[int, int]:
        """Of B, for each subcarrier whose factors are at hand."""
        return {f: len(factored.values) for f, factored in sorted(self._factored.items())}

    def spare(self, subcarrier: int) -> Spare:
        if subcarrier not in self._spare:
            (V, values, *_), C = self.factored(subcarrier), self.pilots.precise_gram
            V, g, L = V.to(C.dtype), self.g[subcarrier].to(C.dtype), self.pilots.L
            taken = ((V / values @ V.mH) * (g @ g.mH)) @ C / g.shape[1]
            gram, trace = C - C @ taken, L - float(taken.trace().real)
            rank = trace**2 / (2 * trace - L + float((taken * taken.mT).sum().real))
            squares = abs2(gram).to(values).repeat_interleave(2)
            self._spare[subcarrier] = Spare(gram.diagonal().real.to(values), squares, rank)
        return self._spare[subcarrier]

    @cached_property
    def is_directive(self) -> bool:
        """Whether it fills clearly fewer of the antennas' directions than a Rayleigh channel."""
        g, (_, N, M) = self.g[0], self.g.shape
        return bool(energy(g.mH @ g, 2) > 1.3 * N * M * (N + M))

    def split(self, Y: Tensor, subcarrier: int) -> tuple[Tensor, Tensor]:
        """Y (B, L, M, K) within the range of B, as z (B, R, K), and its rest (B, K, L, M).

        The last answer is kept, since the test for a stale G asks for it again.
        """
        last = self._split
        if last is None or last[0] is not Y:
            (V, values, *_), g, Phi = self.factored(subcarrier), self.g[subcarrier], self.pilots.Phi
            inverse = values.rsqrt()
            # With the users' axis first, each product is one plain matrix product.
            blocks = Y.movedim(3, 1).contiguous()
            z = (((blocks.conj() @ g.mT).mul_(Phi).sum(2) @ V).conj() * inverse).resolve_conj()
            rest = blocks - ((z * inverse) @ V.mT).unsqueeze(2) * Phi @ g
            self._split = last = Y, z.mT, rest
        return last[1:]

    def matching(self, G: Tensor, H: Tensor) -> tuple[Tensor, Tensor]:
        """The known G and the H that goes with it, from a pair (B, [F], ...) in other scales."""
        along = (self.g.conj() * G.mT).mean(-1, keepdim=True)
        return self.G.expand_as(G), (H * (along / self.size)).to(H.dtype)


def _likeliest_levels(
    problem: Problem, levels: Levels, seen: Tensor, rest: Tensor
) -> tuple[Tensor, Tensor]:
    """The p and σ² (B, 1) under which z_i ~ CN(0, p values_i + σ²) and the rest is noise.

    `seen` (B, R) and `rest` (B, 1) are their energies.
    """
    _, M, K, L = problem.sizes
    noises = (seen @ levels.noise_shares.mT + rest + TINY) / (L * M * K)
    best = (K * (L * M * noises.log() - levels.log_sum) - levels.log_prior).argmin(1, keepdim=True)
    # The grid is coarse, so σ² is taken as the residual per degree of freedom that is left.
    share = levels.noise_shares.index_select(0, best[:, 0])
    left = (seen * share.square()).sum(1, keepdim=True) + rest
    noise = left / (K * (L * M - seen.shape[1] + share.sum(1, keepdim=True)))
    return noises.gather(1, best) / levels.ratios.take(best), noise.clamp_min(problem.rounding**2)


class Fit(NamedTuple):
    h: Tensor  # (B, N, K)
    power: Tensor  # (B, N) p
    learnt: Tensor  # (B, N) the share of p that the capture fixed
    left: Tensor  # (B, N) 1 - learnt, without its cancellation at high SNR
    inside: Tensor  # (B,) the residual's energy within the range of B


def _look(fit: Fit) -> Sight:
    """Without its own prior, element n is seen as h_n / learnt, in noise of the variance `blur`."""
    share, K = fit.learnt.clamp_min(1e-6).unsqueeze(-1), fit.h.shape[2]
    blur, weight = (fit.power * fit.left).unsqueeze(-1) / share, share.square()
    seen = energy(fit.h).unsqueeze(-1) / (K * weight)
    level = ((seen - blur) * weight).sum(1, keepdim=True) / (weight.sum(1, keepdim=True) + TINY)
    return Sight(seen, blur, share, level.clamp_min(1e-6), K, K)


def _posterior(
    factored: Factored, z: Tensor, power: Tensor, noise: Tensor
) -> tuple[Tensor, Tensor]:
    """h (B, N, K) for unequal powers, and (B, N) the share of each p_n that the capture fixed."""
    W = (factored.V.mH * factored.values.sqrt().unsqueeze(-1)).to(torch.complex128)
    W = W * power.sqrt().unsqueeze(1)
    root = torch.linalg.cholesky_ex(add_diagonal(W @ W.mH, noise)).L
    W, white = (torch.linalg.solve_triangular(root, x.to(W.dtype), upper=False) for x in (W, z))
    return (W.mH @ white).to(z.dtype) * power.sqrt().unsqueeze(-1), energy(W.mT).to(power.dtype)


def _solve(known: KnownG, problem: Problem, subcarrier: int) -> Outcome:
    N, M, K, L = problem.sizes
    V, values, shares, unseen, levels = factored = known.factored(subcarrier)
    root, g = values.sqrt().unsqueeze(-1), known.g[subcarrier].expand(len(problem.Y), N, M)
    z, outside = known.split(problem.Y, subcarrier)
    within, rest = energy(z), energy(outside, 3).unsqueeze(1) * (len(values) < L * M)
    power, noise = _likeliest_levels(problem, levels, within, rest)
    total = power * values + noise
    gain, lost = power * values / total, noise / total
    h = ((z * (gain.unsqueeze(-1) / root)).mT.contiguous() @ V.mT).mT.contiguous()
    inside = (within * lost.square()).sum(1)

    def refit(fit: Fit, better: Tensor, trials: Tensor) -> Fit:
        h, power, learnt, left, _ = fit
        power = torch.where(trials.unsqueeze(1), better[..., 0], power)
        h[trials], learnt[trials] = _posterior(factored, z[trials], power[trials], noise[trials])
        left[trials] = (1 - learnt[trials]).clamp_min(problem.rounding)
        return Fit(h, power, learnt, left, energy(z - root * (V.mH @ h), 2))

    even = Fit(h, power.expand(-1, N), gain @ shares, unseen + lost @ shares, inside)
    h, power, _, left, inside = learn_powers(even, _look, refit, MOST_ROUNDS)

    residual = (rest[:, 0] + inside) / (L * M * K)
    error = K * (power * left * energy(g) / M).sum(1)
    yes = torch.ones_like(residual, dtype=torch.bool)
    expected = error / (energy(h, 2) + error + TINY)
    return Outcome(g, h, noise[:, 0], residual, yes.long(), yes, ~yes, expected)


def solve_known(known: KnownG, problem: Problem, places: Tensor | None = None) -> Outcome:
    """A narrowband problem, whose trials lie at `places` among the captures' subcarriers."""
    if places is None:
        return _solve(known, problem, 0)
    subcarriers, parts = places % len(known.g), []
    for f in subcarriers.unique().tolist():
        trials = (subcarriers == f).nonzero()[:, 0]
        parts.append((trials, _solve(known, problem.select(trials), f)))
    return gather_trials(parts)


def _sounded_error(problem: Problem, state: GivenState, noise: Tensor, *_: object) -> Tensor:
    """(B,) the posterior variance of h, under the prior that the solve has."""
    prior = (1 - noise).clamp_min(LEAST_SIGNAL)
    trace = sounded_trace(problem.mirror(), state.g, per_trial(noise / prior + problem.rounding))
    error = noise * as_columns([trace], noise)[:, 0] * state.h.shape[2]
    return error / (energy(state.h, 2) + error + TINY)


@dataclass
class GivenG(Model):
    """H is any matrix."""

    known: KnownG
    limits: Limits

    def _narrowband(self, problem: Problem, places: Tensor | None = None) -> Outcome:
        if problem.sounding is None:
            return solve_known(self.known, problem, places)
        g = self.known.g
        network = GivenNetwork(g if places is None else g[places % len(g)])
        rule = Convergence(network, problem, self.limits, _sounded_error)
        return run(network, problem, network.start(problem), rule)

    def fit(self, problem: Problem, progress: Progress | None = None) -> Outcome:
        if problem.band is None:
            return self._narrowband(problem)
        N, _, K, _ = problem.sizes
        return across_band(problem, self._narrowband, N * K / problem.observations, progress)
