"""Whether a capture still fits a known G.

With g known, least squares for h leaves a residual that is white noise. An error of g adds a part
that follows the patterns Φ_n ⊗ h_n, and a change of few paths adds one in few antenna directions.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_uamp.network.problem import Problem
from unfolded_uamp.solver.models.known_g import KnownG
from unfolded_uamp.solver.models.wideband.spectrum import spectrum
from unfolded_uamp.solver.run.outcome import Outcome
from unfolded_uamp.system.tensors import TINY, energy

STANDARD_ERRORS = 4.0
SUBCARRIERS = 4
"""The most that are tested."""
DOMINANT = 0.7
"""G is stale once its error is this share of what is unexplained. A calibration's own is less."""
SLIGHT, GROSS = 1e-4, 0.25
"""As shares of the signal: below the first it is never stale, and above the second always."""


class Misfit(NamedTuple):
    """Powers per received sample, each (B,)."""

    power: Tensor  # of the signal that the known G misses
    spread: Tensor  # its standard error if it is zero


def _along_patterns(known: KnownG, problem: Problem, h: Tensor, subcarrier: int) -> Tensor:
    """(4, B) a score's excess over noise, its slope in g's error variance, and its variance;
    and the energy that an antenna receives through a g of unit variance."""
    _, M, K, L = problem.sizes
    Y = problem.Y if problem.band is None else problem.Y[:, subcarrier]
    spare, rest = known.spare(subcarrier), known.split(Y, subcarrier)[1]
    level = energy(rest, 3) / ((L * M - known.ranks()[subcarrier]) * K)
    # The mean and the spread of the eigenvalues that the patterns have within the residual.
    power = energy(h)
    trace = power @ spare.diagonal
    even = trace.square() / (K * spare.rank)
    overlaps = torch.view_as_real(torch.bmm(h, h.mH)).flatten(1).square_()
    spread = M * (overlaps @ spare.squares - even).clamp_min(1e-4 * even)
    patterns = (h.mT.contiguous().unsqueeze(2) * problem.pilots.Phi).flatten(1, 2)  # (B, K L, N)
    excess = energy(rest.flatten(1, 2).mH @ patterns, 2) - level * M * trace
    return torch.stack([excess, spread, level.square() * spread, power @ problem.pilots.exposure])


def _by_patterns(known: KnownG, problem: Problem, h: Tensor) -> Misfit | None:
    """Only where least squares has been factored, and leaves something over."""
    _, M, K, L = problem.sizes
    h = h.view(len(h), -1, *h.shape[-2:])
    tested = [f for f, rank in known.ranks().items() if rank < L * M]
    tested = tested[:: math.ceil(len(tested) / SUBCARRIERS) or 1]
    if not tested:
        return None
    sums = torch.stack([_along_patterns(known, problem, h[:, f], f) for f in tested]).sum(0)
    excess, slope, variance, received = sums
    scale = received / (len(tested) * L * K * (slope + TINY))
    return Misfit(excess * scale, variance.sqrt() * scale)


def _by_antennas(problem: Problem, noise: Tensor) -> Misfit:
    """The noise cannot lie above the floor of the antennas' covariance."""
    X = problem.Y.movedim(-2, 1).flatten(2)
    found, (short, long) = spectrum(X), sorted(X.shape[1:])
    taken = (found.weight > 0).sum(1)
    freedom = ((short - taken) * (long - taken)).clamp_min(1)
    return Misfit(noise - found.floor[:, 0], 2 * noise * freedom.to(noise.dtype).rsqrt())


def check_fit(known: KnownG, problem: Problem, outcome: Outcome) -> tuple[Tensor, Tensor]:
    """(B,) whether G is stale, and the share of the signal that it misses."""
    N, M, _, L = problem.sizes
    noise = outcome.noise_variance.to(problem.scale.dtype)
    # The outcome's g may differ from the known one by a scale per element.
    h = outcome.h * (known.g.conj() * outcome.g).mean(-1, keepdim=True)
    missed, sure = torch.zeros_like(noise), torch.zeros_like(noise, dtype=torch.bool)
    by_antennas = _by_antennas(problem, noise) if known.is_directive or N >= L * M else None
    for misfit in (_by_patterns(known, problem, h), by_antennas):
        if misfit is not None:
            missed = torch.maximum(missed, torch.minimum(misfit.power - misfit.spread, noise))
            sure |= misfit.power > STANDARD_ERRORS * misfit.spread
    share = missed / (missed + (1 - noise).clamp_min(0) + TINY)
    stale = sure & (((missed > DOMINANT * noise) & (share > SLIGHT)) | (share > GROSS))

    # Another G altogether explains no more than chance does, and leaves nothing to test.
    chance = 2.5 * math.sqrt(min(N / max(L * M - N, 1), 4) / problem.Y[0].numel())
    unrelated = 1 - noise < min(chance, GROSS)
    return (stale | unrelated) & (problem.scale > 0), share.masked_fill(unrelated, 1)
