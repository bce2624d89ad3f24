"""The solver's one entry: a scaled problem comes in, and one `Solution` goes back."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfolded_uamp.network.iterative import Iterative
from unfolded_uamp.network.problem import Problem
from unfolded_uamp.solver.closed_form import solve_closed_form
from unfolded_uamp.solver.networks import on_device, shared_network
from unfolded_uamp.solver.outcome import Outcome
from unfolded_uamp.solver.plain import solve_plain
from unfolded_uamp.solver.selection import with_fallback


class Plan(NamedTuple):
    """What the user asked for, checked."""

    method: str
    solver: Iterative[Any] | None
    """None for `ls` and `krf`, which do not iterate."""
    iterations: int | None
    tolerance: float | None


class Solution(NamedTuple):
    """In the units of the `Problem`, with g for the antennas and h for the users."""

    outcome: Outcome
    past_trained_depth: Tensor  # (B,)
    used_prior: Tensor  # (B,)
    unfactored: Tensor | None = None  # (B, N, M, K), for `ls`


def solve(problem: Problem, plan: Plan, initial_h: Tensor | None = None) -> Solution:
    if plan.solver is None:
        outcome, unfactored = solve_closed_form(problem, plan.method)
        no = torch.zeros_like(outcome.diverged)
        return Solution(outcome, no, no, unfactored)
    trained, limits = plan.method == "unfolded", (plan.iterations, plan.tolerance)
    solver = on_device(plan.solver, problem.Y.device)
    if problem.surface is None:
        outcome = solve_plain(solver, problem, *limits, initial_h)
        past = (outcome.iterations > solver.depth) & trained
        return Solution(outcome, past, torch.zeros_like(past))
    plain = on_device(shared_network("block", trained), problem.Y.device)
    outcome, used_prior = with_fallback(solver, plain, problem, *limits)
    depth = torch.where(used_prior, solver.depth, plain.depth)
    return Solution(outcome, (outcome.iterations > depth) & trained, used_prior)
