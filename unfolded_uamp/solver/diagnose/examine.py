"""Test an estimate's model against its capture, and name the likeliest cause of a misfit."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from unfolded_uamp.network.noise import MOST_FITTED
from unfolded_uamp.network.problem import Problem
from unfolded_uamp.network.scalars import (
    Scalar,
    any_trial,
    as_columns,
    at_least,
    at_most,
    per_trial,
    total_energy,
)
from unfolded_uamp.solver.diagnose import hardware
from unfolded_uamp.solver.diagnose.causes import Cause
from unfolded_uamp.solver.diagnose.phases import (
    GROSS_MISFIT,
    LEAST_MISFIT,
    has_direct_link,
    has_odd_end,
    wrong_phases,
)
from unfolded_uamp.solver.diagnose.sample import Sample, take_sample
from unfolded_uamp.solver.run.outcome import Outcome
from unfolded_uamp.system.tensors import TINY, energy

MATTERS = 1 / 8
"""A fault is named if it explains this share of the expected error."""
SPARE = 0.75
"""The tests of the hardware need a fit that took up less than this share of the noise."""
SLIGHT = 0.02
"""A model of the surface is suspect if it errs by twice the noise, or by this much more than it."""
Rigid = Callable[[], tuple[Tensor, Tensor]]
"""Gives g and h of only the strongest paths, which cannot take up a fault."""


def _is_grouped(problem: Problem, sample: Sample, fitted: Scalar, is_uneven: Any) -> Any:
    """Whether Φ explains the capture, though no channel of rank one for each column does."""
    (N, M, K, L), J = problem.sizes, sample.rest.shape[2]
    if L < N or min(M, K) == 1 or problem.pilots.rank < N:
        return False
    if (L - N) * J < hardware.CHANCE**2:  # so the weaker antenna directions must show the noise
        powers = torch.linalg.svdvals(sample.by_antenna(sample.rest).nan_to_num(0, 0, 0)).square()
        usual = powers[:, (powers.shape[1] - 1) // 2]
        return is_uneven | per_trial(powers.mean(1) > hardware.DOUBLE * usual)
    inside = total_energy(problem.pilots.transform.U.mH @ sample.rest)
    outside = at_least(per_trial(sample.slots.sum(1)) - inside, 0) / (L - N)
    return inside > hardware.DOUBLE * at_least(N - fitted * L, N / 2) * (
        outside + problem.rounding * J
    )


def _faults(
    problem: Problem, sample: Sample, noise: Scalar, least: Scalar, is_white: bool
) -> tuple[list[Any], Scalar]:
    """The causes that apply, and the power that they explain, if that is at `least` so much."""
    found, power = [], 0 * least
    for cause, finding in (
        (Cause.SLOT_GAINS, hardware.slot_gains(sample, noise, is_white)),
        (Cause.STATES, hardware.wrong_states(problem, sample)),
    ):
        named = finding.found & (finding.power > least)
        found.append(named * int(cause))
        power = power + named * finding.power
    return found, power


def examine(
    problem: Problem, outcome: Outcome, direct_link: bool, rigid: Rigid, used_surface: bool
) -> tuple[Tensor, Tensor]:
    """Each trial's `Cause`, and its expected NMSE with what that cause adds; both are (B,)."""
    sample, like, L = take_sample(problem, outcome.g, outcome.h), problem.scale, problem.pilots.L
    expected, level = (
        per_trial(x.to(like.dtype)) for x in (outcome.expected_nmse, outcome.noise_variance)
    )
    fitted = 1 - per_trial(outcome.residual.to(like.dtype)) / (level + TINY)
    fitted, rest = at_most(at_least(fitted, 0), MOST_FITTED), sample.rest
    noise = per_trial(sample.slots.mean(1)) / rest.shape[2] / (1 - fitted) + 1e2 * problem.rounding

    is_white = not used_surface and problem.load < 1
    # A fit with little to spare, or one that has failed, leaves a residual of any shape.
    is_sound = expected < 2 * LEAST_MISFIT
    can_tell = is_sound if used_surface else (fitted < SPARE) & (problem.load < 1)
    can_tell = can_tell & (noise > 2e2 * problem.rounding)  # rounding is not white either
    found, added = _faults(problem, sample, noise, MATTERS * expected * (1 - fitted), is_white)
    found, added = [cause * can_tell for cause in found], added * can_tell
    added = added / (1 - fitted) * (not used_surface)  # held-out configurations have counted it
    beyond_noise = is_sound & (expected > level + at_most(level, SLIGHT))
    if problem.surface is not None and any_trial(beyond_noise):
        stiff = take_sample(problem, *rigid())
        causes = _faults(problem, stiff, noise, MATTERS * expected, False)[0]
        causes.append(hardware.element_gains(problem, stiff) * int(Cause.ELEMENTS))
        has_paths: Any = per_trial(energy(stiff.rest, 2) < GROSS_MISFIT * energy(stiff.fit, 2))
        found += [cause * (beyond_noise & has_paths) for cause in causes]

    direction = hardware.one_direction(
        sample.by_antenna(rest), sample.by_antenna(sample.fit), fitted
    )
    is_new = can_tell & direction.is_new & (direction.power > expected)
    is_along = can_tell & is_white & (direction.found > direction.is_new)
    # A variance counts white noise. Where the channel is, none of it can be filtered out.
    added = added + is_new * direction.power + is_along * (direction.excess - 1) * expected
    is_grouped = is_white and can_tell & _is_grouped(problem, sample, fitted, is_along)
    if direct_link:  # a slot's gain scales D too, which leaves one pattern of all entries
        pattern = hardware.one_direction(rest.mT, sample.fit.mT, fitted)
        is_scaled = can_tell & pattern.is_new & (pattern.power > MATTERS * expected)
        found.append((is_scaled > is_new) * int(Cause.SLOT_GAINS))
    is_odd = not (problem.surface or problem.load >= 1) and has_odd_end(sample) > is_grouped
    found += [
        is_new * int(Cause.INTERFERER),
        (can_tell & hardware.has_bursts(sample)) * int(Cause.BURSTS),
        is_grouped * int(Cause.GROUPS),
        is_odd * int(Cause.SLOT_OFF),
        (not direct_link and has_direct_link(problem, rest, noise, expected))
        * int(Cause.DIRECT_LINK),
    ]
    suspect = (level > LEAST_MISFIT) | (expected > LEAST_MISFIT)
    if L > 4 and any_trial(suspect):
        wrong = wrong_phases(problem, outcome, sample, as_columns([fitted], like)[:, 0])
        found.append(per_trial(wrong) * suspect)
    if not any(map(any_trial, [added, *found])):
        return torch.zeros_like(outcome.iterations), outcome.expected_nmse
    cause = as_columns(found, like).amax(1).long()
    raised = (outcome.expected_nmse + as_columns([added], like)[:, 0]).clamp_max(1)
    return cause, raised.masked_fill((cause == Cause.UNEXPLAINED) | (cause >= Cause.SLOT_OFF), 1)
