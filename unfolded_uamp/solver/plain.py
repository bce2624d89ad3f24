"""A second run for captures that a trained block network answered with zero.

Training sees only the first layers. Where a channel emerges late, as with very few configurations,
zero is their best answer, and the later layers cannot leave it. The analytic algorithm can.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from unfolded_uamp.network.block import BlockNetwork
from unfolded_uamp.network.iterative import Iterative
from unfolded_uamp.network.problem import Problem
from unfolded_uamp.solver.converge import converge
from unfolded_uamp.solver.networks import on_device, shared_network
from unfolded_uamp.solver.outcome import Outcome, replace_trials, select_trials
from unfolded_uamp.solver.stopping import CLEAR_SIGNAL_NOISE, is_zero


def _run(
    solver: Iterative[Any],
    problem: Problem,
    iterations: int | None,
    tolerance: float | None,
    initial_h: Tensor | None = None,
) -> Outcome:
    """`converge`, with the second run kept where it finds a clear signal. Both share the limit."""
    outcome = converge(solver, problem, iterations, tolerance, initial_h)
    if tolerance == 0 or not (
        isinstance(solver, BlockNetwork) and solver.architecture["learnable"]
    ):
        return outcome
    limit = iterations or solver.max_iterations
    lost = is_zero(outcome, problem) & (outcome.iterations < limit)
    if not lost.any():
        return outcome

    spent = outcome.iterations[lost]
    analytic = on_device(shared_network("block", False), problem.Y.device)
    start = None if initial_h is None else initial_h[lost]
    second = converge(analytic, problem.select(lost), limit - int(spent.max()), tolerance, start)
    second = second._replace(iterations=second.iterations + spent)
    found = (second.noise_variance < CLEAR_SIGNAL_NOISE) & ~second.diverged
    rescued = torch.zeros_like(lost).index_put((lost,), found)
    return replace_trials(outcome, rescued, select_trials(second, found))


def solve_plain(
    solver: Iterative[Any],
    problem: Problem,
    iterations: int | None,
    tolerance: float | None,
    initial_h: Tensor | None = None,
) -> Outcome:
    """Solve in the orientation that the solver prefers, and answer in the problem's own."""
    if isinstance(solver, BlockNetwork):
        problem = problem if problem.surface is None else replace(problem, surface=None)
    oriented = solver.orient(problem) if initial_h is None else problem
    outcome = _run(solver, oriented, iterations, tolerance, initial_h)
    return outcome._replace(g=outcome.h, h=outcome.g) if oriented.mirrored else outcome
