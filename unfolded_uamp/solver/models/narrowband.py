"""One narrowband problem under one solver, with a second opinion where the block layer is weak."""

from typing import Any

import torch
from torch import Tensor

from unfolded_uamp.network.block.sweeps import Sweeps
from unfolded_uamp.network.iterative import Iterative
from unfolded_uamp.network.problem import Problem
from unfolded_uamp.network.scalars import any_trial, as_columns, at_least, per_trial
from unfolded_uamp.solver.judge.linearised import COLOURED, colour
from unfolded_uamp.solver.judge.plain_error import plain_error
from unfolded_uamp.solver.models.one_user import solve_one_user
from unfolded_uamp.solver.models.twins import exchanged
from unfolded_uamp.solver.run.loop import Limits, run
from unfolded_uamp.solver.run.outcome import Outcome, replace_trials, select_trials
from unfolded_uamp.solver.run.progress import Progress
from unfolded_uamp.solver.run.stopping import Convergence
from unfolded_uamp.system.tensors import TINY, row_energy

PRIOR_MATTERS = 0.002
"""Below this expected NMSE, every prior gives the same estimate."""
USELESS, WEAK_NOISE = 0.5, 0.02
STRONG_NOISE = 0.3
"""Above it the sweeps fit noise, so they must cut its estimate by this share to be believed."""


def converge(
    method: Iterative[Any],
    problem: Problem,
    limits: Limits,
    initial_h: Tensor | None = None,
    progress: Progress | None = None,
) -> Outcome:
    rule = Convergence(method, problem, limits, plain_error)
    return run(method, problem, method.start(problem, initial_h), rule, progress)


def _doubtful(first: Outcome, problem: Problem) -> Any:
    """Whether each trial's layers may have shrunk the channel, or some of its elements, too far."""
    expected, noise = per_trial(first.expected_nmse), per_trial(first.noise_variance)
    matters: Any = (expected > PRIOR_MATTERS) & (per_trial(problem.scale) > 0)
    if not any_trial(matters):
        return False
    of_g, of_h = (colour(side * (row_energy(side) + TINY).rsqrt()) for side in (first.g, first.h))
    useless, noisy = expected > USELESS, noise > STRONG_NOISE
    # Where the channels point one way, only a high SNR can still separate the elements.
    separable: Any = (at_least(of_g, of_h) > COLOURED) > (useless & (noise > WEAK_NOISE))
    return matters & ((noisy & useless) | (separable > noisy) | per_trial(~first.converged))


def _with_second_opinion(first: Outcome, problem: Problem, limits: Limits) -> Outcome:
    """Sweep on from where the network ended. The two runs share a limit that the user set."""
    doubtful, iterations = _doubtful(first, problem), limits.iterations
    if iterations is not None:
        doubtful = doubtful & (per_trial(first.iterations) < iterations)
    if not any_trial(doubtful):
        return first
    doubtful = as_columns([doubtful], first.converged)[:, 0]
    old = select_trials(first, doubtful)
    left = iterations and iterations - int(old.iterations.max())
    new = converge(Sweeps(), problem.select(doubtful), limits._replace(iterations=left), old.h)
    noise = old.noise_variance
    to_beat = torch.where(noise < STRONG_NOISE, noise, (1 - STRONG_NOISE) * noise)
    better = (new.noise_variance < to_beat) & ~new.diverged
    new = select_trials(new._replace(iterations=new.iterations + old.iterations), better)
    return replace_trials(first, doubtful.index_put((doubtful,), better), new)


def _with_twins_in_place(
    solver: Iterative[Any], first: Outcome, problem: Problem, limits: Limits
) -> Outcome:
    """Run again from exchanged twins, and keep the better fit."""
    again, h = exchanged(problem, first.g, first.h, first.noise_variance)
    if not again.any():
        return first
    old = select_trials(first, again)
    new = converge(solver, problem.select(again), limits, h[again])
    better = (new.residual < old.residual) & ~new.diverged
    new = select_trials(new._replace(iterations=new.iterations + old.iterations), better)
    return replace_trials(first, again.index_put((again,), better), new)


def solve_plain(
    solver: Iterative[Any],
    problem: Problem,
    limits: Limits,
    initial_h: Tensor | None = None,
    progress: Progress | None = None,
) -> Outcome:
    """Solve in the orientation that the solver prefers, and answer in the problem's own.

    With `tolerance=0`, and for a solver that stays as published, that is `converge` alone.
    """
    is_own = not solver.as_published and limits.tolerance != 0
    is_linear = is_own and problem.sounding is None and min(problem.sizes[1:3]) == 1
    oriented = solver.orient(problem) if initial_h is None or is_linear else problem
    if is_linear:
        outcome = solve_one_user(oriented)
    else:
        outcome = converge(solver, oriented, limits, initial_h, progress)
        if is_own and problem.load < 1:
            if limits.iterations is None and problem.sounding is None:
                outcome = _with_twins_in_place(solver, outcome, oriented, limits)
            outcome = _with_second_opinion(outcome, oriented, limits)
    mirrored = oriented.mirrored != problem.mirrored
    return outcome._replace(g=outcome.h, h=outcome.g) if mirrored else outcome
