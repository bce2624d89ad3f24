"""Score tests for hardware that is not ideal. Each looks in the residual for one kind of fault.

A fault is named if chance does not explain it, and if it is large enough to matter.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfolded_uamp.network.problem import Problem
from unfolded_uamp.network.scalars import (
    Scalar,
    any_trial,
    at_least,
    at_most,
    per_trial,
    total_energy,
)
from unfolded_uamp.network.solve import SMALL_SURFACE
from unfolded_uamp.solver.diagnose.sample import Sample
from unfolded_uamp.system.tensors import TINY, abs2, add_diagonal, energy

CHANCE = 9.0
"""An exponential variable of mean 1 exceeds this once in 8000 draws."""
DOUBLE = 2.0
"""Uneven noise matters once it makes the residual this many times what the even part is."""
BURST = 3.0
"""The mean slot's residual over the median one's. A gain in each slot alone gives up to 2.2."""
BLAMED = 0.3
"""The elements' gains are to blame if they take this share of what chance leaves of a residual."""
MOST_SAMPLES = 2**15
"""Of the test for wrong states, which costs N for each. They show a fault far below the noise."""


class Finding(NamedTuple):
    found: Any  # a bool, or (B, 1, 1)
    power: Scalar
    """Of what the fault explains, over that of the fit."""


def slot_gains(sample: Sample, noise: Scalar, is_white: bool) -> Finding:
    """Whether the slots have gains of their own. Each half of a band has its own, for delays.

    A misfit of any other kind moves the slots' amplitudes as much as their phases. Where a sound
    residual `is_white`, the `noise` is a yardstick for both.
    """
    halves, (B, L, J) = min(sample.subcarriers, 2), sample.fit.shape
    even = (x[..., :-1] if J % halves else x for x in (sample.fit, sample.rest))
    fit, rest = (x.reshape(B, L, halves, -1) for x in even)
    size = energy(fit) + TINY
    turn, total = torch.view_as_real(torch.linalg.vecdot(fit, rest)), size.sum(1, keepdim=True)
    # What one gain for each slot explains beyond a common gain; noise gives σ² / 2 a slot.
    size, common = size.unsqueeze(3), turn.sum(1, keepdim=True) / total.unsqueeze(3)
    turn = turn.addcmul(size, common, value=-1) * size.rsqrt()
    amplitude, phase = map(per_trial, (turn * turn).sum((1, 2)).unbind(1))
    of_noise = noise * (L * halves / 2)
    usual = of_noise if is_white else at_least(at_most(amplitude, phase), of_noise)
    found = at_least(amplitude, phase) > usual * (1 + 8 * (2 / L) ** 0.5 + 20 / L)
    if not any_trial(found):
        return Finding(False, 0)
    # A steady drift is off from the first slot by four times its variance.
    steady = per_trial((turn[:, 1:, :, 1] * turn[:, :-1, :, 1]).sum((1, 2))) / (phase + TINY)
    power = amplitude + phase * (1 + 3 * at_least(steady, 0) ** 2)
    return Finding(found, power / per_trial(total.sum(2)))


def wrong_states(problem: Problem, sample: Sample) -> Finding:
    """Whether the residual follows Φ* or Φ², as it does if a state's value is not what it says.

    The slots are independent, so their own scatter is the yardstick.
    """
    Phi, fit, rest = problem.pilots.Phi, sample.fit, sample.rest
    if (step := math.ceil(len(Phi) * fit.shape[2] / MOST_SAMPLES)) > 1:
        Phi, fit, rest = Phi[::step], fit[:, ::step], rest[:, ::step]
    (B, L, _), F = fit.shape, sample.subcarriers
    if L <= CHANCE:
        return Finding(False, 0)
    others = torch.stack([Phi.conj(), Phi * Phi * Phi.shape[1] ** 0.5])
    others = (others - others.mean(1, keepdim=True)).flatten(0, 1)
    seen = torch.bmm(others.expand(B, -1, -1), sample.S).view(B, 2, L, F, -1)
    fit, rest = (x.view(B, 1, L, F, -1) for x in (fit, rest))
    fit = fit - fit.mean(2, keepdim=True)
    size = energy(fit).sum(2, keepdim=True) + TINY
    # With two states, both are Φ itself but for a constant, and a shrunk fit would follow them.
    alike = torch.linalg.vecdot(fit, seen).sum(2, keepdim=True) / size
    seen = seen.addcmul_(alike.unsqueeze(4), fit, value=-1)
    along = torch.linalg.vecdot(seen, rest)
    score = abs2(along.sum(2))  # (B, 2, F)
    if not (is_clear := score > CHANCE * abs2(along).sum(2)).any():
        return Finding(False, 0)
    own = energy(seen).sum(2)
    is_clear = is_clear & (own > size[:, 0] / 4)
    found = per_trial(is_clear.flatten(1).any(1))
    explained = (score / (own + TINY) * is_clear.any(2, keepdim=True)).sum((1, 2))
    return Finding(found, per_trial(explained / size.sum((1, 2, 3))))


def has_bursts(sample: Sample) -> Any:
    """Whether a few slots hold most of the residual."""
    slots, J = sample.slots, sample.rest.shape[2]
    usual = per_trial(slots.median(1)[0])
    is_uneven = per_trial(slots.mean(1)) > BURST * usual
    return any_trial(is_uneven) and is_uneven & (
        per_trial(slots.amax(1)) > (CHANCE + 40 / J) * usual
    )


class Direction(NamedTuple):
    """The one that holds most of a residual."""

    found: Any
    is_new: Any = False
    """A misfit of the channel lies where the channel does, and is weaker than it."""
    power: Scalar = 0
    """Of the residual in it, over that of the whole fit."""
    excess: Scalar = 1
    """The same over the mean direction's."""


def one_direction(rest: Tensor, fit: Tensor, fitted: Scalar) -> Direction:
    """Among the columns of `rest` and `fit`, both (B, entries, samples)."""
    short, long = sorted(rest.shape[1:])
    gram = rest @ rest.mH if rest.shape[1] == short else rest.mH @ rest
    mean = total_energy(rest) / short
    # Eigenvalues of which one holds as much as the others together have this spread.
    chance = max(short / DOUBLE**2, 1.5) + 4 * short / long / (1 - fitted)
    is_uneven = total_energy(gram) > chance * short * mean**2
    if not any_trial(is_uneven):
        return Direction(False)
    vectors, values, _ = torch.linalg.svd(rest.nan_to_num(0, 0, 0), full_matrices=False)
    top, size = per_trial(values[:, 0].square()), per_trial(energy(fit, 2)) + TINY
    along = per_trial(energy(vectors[..., :1].mH @ fit, 2))
    is_new = is_uneven & (top * size > DOUBLE * along * short * mean)
    return Direction(is_uneven, is_new, top / size, top / (mean + TINY))


def element_gains(problem: Problem, sample: Sample) -> Any:
    """Whether one gain for each element explains the residual of a model of the surface."""
    (N, _, _, L), S = problem.sizes, sample.S
    chance = N * sample.antennas / (L * S.shape[2])  # of anything in the strongest direction
    if N > SMALL_SURFACE or DOUBLE * chance > 1:
        return False
    along = torch.linalg.vecdot(S, problem.pilots.Phi.mH @ sample.rest)
    gram = problem.pilots.gram * (S.conj() @ S.mT)
    gram = add_diagonal(gram, 1e-3 * gram.diagonal(dim1=1, dim2=2).real + TINY)
    explained = torch.linalg.vecdot(along, torch.linalg.solve_ex(gram, along).result).real
    return per_trial(explained > (chance + BLAMED * (1 - chance)) * energy(sample.rest, 2))
