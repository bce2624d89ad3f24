"""The solver's one entry: a scaled problem comes in, and one `Solution` goes back."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfolded_uamp.network.iterative import Iterative
from unfolded_uamp.network.paths import PathNetwork
from unfolded_uamp.network.problem import Problem
from unfolded_uamp.solver.closed_form import solve_closed_form
from unfolded_uamp.solver.delays import across_band, solve_band, started_at
from unfolded_uamp.solver.known import KnownG, solve_known
from unfolded_uamp.solver.networks import on_device, shared_network
from unfolded_uamp.solver.outcome import Outcome
from unfolded_uamp.solver.selection import Choice, Models, given_g, with_surface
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


def _chosen(choice: Choice, trained: bool) -> Solution:
    past = (choice.outcome.iterations > choice.depth) & trained
    return Solution(choice.outcome, past, choice.used_surface)


def solve(
    problem: Problem,
    plan: Plan,
    initial_h: Tensor | None = None,
    known: KnownG | None = None,
    progress: Progress | None = None,
) -> Solution:
    if plan.solver is None:
        return _closed_form(problem, plan.method, progress)
    trained, limits = plan.method == "unfolded", (plan.iterations, plan.tolerance)
    if known is not None:
        linear = _given_g(problem, known, progress)
        if not isinstance(plan.solver, PathNetwork):
            return linear
        network = on_device(plan.solver, problem.Y.device)
        return _chosen(given_g(network, problem, known.g, linear.outcome, *limits), trained)
    solver = on_device(plan.solver, problem.Y.device)
    if problem.surface is not None:
        beamspace, plain = (
            on_device(shared_network(kind, trained), problem.Y.device)
            for kind in ("beamspace", "block")
        )
        is_default = plan.solver is shared_network("paths", trained)
        models = Models(solver, beamspace if is_default else None, plain)
        return _chosen(with_surface(models, problem, *limits, progress), trained)
    if problem.band is None:
        outcome = solve_stacked(solver, problem, *limits, initial_h)
    elif plan.method in OWN_METHODS:
        outcome = solve_band(solver, problem, *limits, initial_h, progress)
    else:
        outcome = one_by_one(problem, started_at(solver, *limits, initial_h), progress)
    past = (outcome.iterations > solver.depth) & trained
    return Solution(outcome, past, torch.zeros_like(past))
