"""The solver's one entry: a scaled problem comes in, and one `Solution` goes back."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfolded_uamp.network.iterative import Iterative
from unfolded_uamp.network.problem import Problem
from unfolded_uamp.solver.closed_form import solve_closed_form
from unfolded_uamp.solver.delays import across_band, solve_band, started_at
from unfolded_uamp.solver.known import KnownG, solve_known
from unfolded_uamp.solver.networks import on_device, shared_network
from unfolded_uamp.solver.outcome import Outcome
from unfolded_uamp.solver.selection import with_fallback
from unfolded_uamp.solver.sequence import solve_stacked
from unfolded_uamp.solver.subcarriers import Progress, one_by_one

OWN_METHODS = ("unfolded", "block-uamp")
"""The others are published baselines, and stay as published: one subcarrier at a time."""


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


def _without_prior(outcome: Outcome, unfactored: Tensor | None = None) -> Solution:
    no = torch.zeros_like(outcome.diverged)
    return Solution(outcome, no, no, unfactored)


def _closed_form(problem: Problem, method: str, progress: Progress | None) -> Solution:
    if problem.band is None:
        return _without_prior(*solve_closed_form(problem, method))
    parts = []

    def each(narrow: Problem, places: Tensor) -> Outcome:
        outcome, unfactored = solve_closed_form(narrow, method)
        if unfactored is not None:
            parts.append(unfactored * narrow.scale.view(-1, 1, 1, 1))
        return outcome

    outcome = one_by_one(problem, each, progress)
    return _without_prior(
        outcome, torch.cat(parts).unflatten(0, problem.Y.shape[:2]) if parts else None
    )


def _given_g(problem: Problem, known: KnownG, progress: Progress | None) -> Solution:
    if problem.band is None:
        return _without_prior(solve_known(known, problem))
    N, M, _, L = problem.sizes
    return _without_prior(
        across_band(problem, lambda *part: solve_known(known, *part), N / (L * M), progress)
    )


def solve(
    problem: Problem,
    plan: Plan,
    initial_h: Tensor | None = None,
    known: KnownG | None = None,
    progress: Progress | None = None,
) -> Solution:
    if plan.solver is None:
        return _closed_form(problem, plan.method, progress)
    if known is not None:
        return _given_g(problem, known, progress)
    trained, limits = plan.method == "unfolded", (plan.iterations, plan.tolerance)
    solver = on_device(plan.solver, problem.Y.device)
    if problem.surface is None:
        if problem.band is None:
            outcome = solve_stacked(solver, problem, *limits, initial_h)
        elif plan.method in OWN_METHODS:
            outcome = solve_band(solver, problem, *limits, initial_h, progress)
        else:
            outcome = one_by_one(problem, started_at(solver, *limits, initial_h), progress)
        past = (outcome.iterations > solver.depth) & trained
        return Solution(outcome, past, torch.zeros_like(past))
    plain = on_device(shared_network("block", trained), problem.Y.device)
    if problem.band is not None:
        outcome = across_band(
            problem,
            lambda narrow, _: with_fallback(solver, plain, narrow, *limits)[0],
            problem.load,
            progress,
        )
        return Solution(outcome, outcome.iterations > solver.depth, ~outcome.diverged)
    outcome, used_prior = with_fallback(solver, plain, problem, *limits)
    depth = torch.where(used_prior, solver.depth, plain.depth)
    return Solution(outcome, (outcome.iterations > depth) & trained, used_prior)
