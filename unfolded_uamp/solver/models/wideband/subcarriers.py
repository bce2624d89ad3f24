"""A wideband problem as many narrowband ones, solved a few at a time."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from unfolded_uamp.network.problem import Problem
from unfolded_uamp.solver.run.outcome import Outcome
from unfolded_uamp.solver.run.progress import Progress
from unfolded_uamp.system.tensors import TINY

GROUP_BYTES = 2**23
"""Subcarriers are solved in groups whose largest tensor has this size."""
Narrowband = Callable[[Problem, Tensor], Outcome]
"""Solves a narrowband problem. It is told each trial's place among the B F subcarriers."""


def _narrow(problem: Problem, places: Tensor) -> Problem:
    """The subcarriers at `places`. Their scales are relative to the units of `problem`."""
    pilots, surface = problem.pilots, problem.surface
    if problem.sounding is None:
        return Problem.build(problem.Y.flatten(0, 1)[places], pilots, surface)
    some = problem.sounding.narrow().take(0, places)
    return Problem.sounded(replace(some, Phi=some.Phi * pilots.scale), pilots, surface)


def solve_subcarriers(
    problem: Problem, solve: Narrowband, places: Tensor, progress: Progress | None = None
) -> tuple[Outcome, Tensor]:
    """One trial for each of `places`, in the units of `problem`, and each one's mean power."""
    N, M, K, L = problem.sizes
    step = max(1, GROUP_BYTES // (problem.Y.itemsize * max(max(L, N) * M * K, N * N)))
    outcomes, scales, powers = [], [], []
    for first in range(0, len(places), step):
        group = places[first : first + step]
        narrow = _narrow(problem, group)
        outcomes.append(solve(narrow, group))
        scales.append(narrow.scale)
        powers.append(narrow.scale.square() * narrow.noise_gain)
        if progress is not None:
            progress((first + len(group)) / len(places))
    whole, scale = Outcome(*map(torch.cat, zip(*outcomes, strict=True))), torch.cat(scales)
    power = torch.cat(powers)
    return whole._replace(
        h=whole.h * scale[:, None, None],
        noise_variance=whole.noise_variance * power,
        residual=whole.residual * power,
    ), power


def one_by_one(problem: Problem, solve: Narrowband, progress: Progress | None = None) -> Outcome:
    """Each subcarrier by itself. The figures of a capture sum up those of its subcarriers."""
    B, F = problem.Y.shape[:2]
    places = torch.arange(B * F, device=problem.Y.device)
    flat, power = solve_subcarriers(problem, solve, places, progress)
    each = Outcome(*(part.unflatten(0, (B, F)) for part in flat))
    power = power.view(B, F)
    signal = (power - each.noise_variance).clamp_min(0) + problem.rounding * power + TINY
    return Outcome(
        each.g,
        each.h,
        each.noise_variance.mean(1),
        each.residual.mean(1),
        each.iterations.amax(1),
        each.converged.all(1),
        each.diverged.any(1),
        (each.expected_nmse * signal).sum(1) / signal.sum(1),
    )
