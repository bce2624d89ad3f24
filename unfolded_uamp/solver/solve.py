"""The solver's one entry: a scaled problem comes in, and one `Solution` goes back."""

from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfolded_uamp.network.iterative import Iterative
from unfolded_uamp.network.problem import Problem
from unfolded_uamp.solver.diagnose.causes import Cause
from unfolded_uamp.solver.diagnose.examine import examine
from unfolded_uamp.solver.diagnose.order import wrong_order
from unfolded_uamp.solver.diagnose.stale import check_fit
from unfolded_uamp.solver.judge.choice import Choice, compete, fitted, with_surface
from unfolded_uamp.solver.models.catalogue import MODELS
from unfolded_uamp.solver.models.closed_form import ClosedForm, unfactored
from unfolded_uamp.solver.models.known_g import GivenG, KnownG
from unfolded_uamp.solver.models.model import Iterated, Model
from unfolded_uamp.solver.models.plain import Published
from unfolded_uamp.solver.models.shared_g import expected_per_capture, unstack_users
from unfolded_uamp.solver.networks import on_device, shared_network
from unfolded_uamp.solver.run.loop import Limits
from unfolded_uamp.solver.run.outcome import Outcome
from unfolded_uamp.solver.run.progress import Progress

OWN_METHODS = ("unfolded", "block-uamp")
"""The others are published baselines, and stay as published: one subcarrier at a time."""
RIGID_LAYERS = 2
"""So few path layers find the strongest paths, and have not yet fitted a fault."""


class Plan(NamedTuple):
    """What the user asked for, checked."""

    method: str
    solver: Iterative[Any] | None
    """None for `ls` and `krf`, which do not iterate."""
    iterations: int | None
    tolerance: float | None
    direct_link: bool = False
    """Whether the problem has been rid of a direct link."""


class Solution(NamedTuple):
    """In the units of the capture. With a shared G, each field has an axis S after B."""

    G: Tensor  # (B, [F], M, N)
    H: Tensor  # (B, [F], N, K)
    noise_variance: Tensor  # (B,), as are those that follow
    expected_nmse: Tensor
    iterations: Tensor
    converged: Tensor
    diverged: Tensor
    past_trained_depth: Tensor
    used_prior: Tensor
    cause: Tensor
    """The `Cause` to warn of."""
    unfactored: Tensor | None
    """(B, [F], N, M, K), for `ls`."""


def _find(
    problem: Problem,
    plan: Plan,
    initial_h: Tensor | None = None,
    known: KnownG | None = None,
    progress: Progress | None = None,
) -> Choice:
    """Fit the models that the plan allows, and keep the best."""
    limits, trained = Limits(plan.iterations, plan.tolerance), plan.method == "unfolded"

    def model_of(network: Iterative[Any]) -> Iterated:
        kind = MODELS[network.link_model] if plan.method in OWN_METHODS else Published
        return kind(on_device(network, problem.Y.device), limits, initial_h)

    if plan.solver is None:
        return fitted(ClosedForm(plan.method), problem, progress)
    model = model_of(plan.solver)
    if known is not None:
        linear = fitted(GivenG(known, limits), problem, progress)
        with_g = model.given(known.g)
        return linear if with_g is None else compete(linear, with_g, problem)
    if problem.surface is None:
        return fitted(model, problem, progress)
    is_default = plan.solver is shared_network("paths", trained)
    others: list[Model] = [model_of(shared_network("beamspace", trained))] if is_default else []
    return with_surface(
        model_of(shared_network("block", trained)), model, others, problem, progress
    )


def _strongest_paths(problem: Problem, plan: Plan) -> tuple[Tensor, Tensor]:
    network = plan.solver
    if network is None or network.link_model == "beamspace":
        network = shared_network("paths", True)
    *_, state = on_device(network, problem.Y.device).unroll(problem, RIGID_LAYERS)
    return state.g, state.h


def _diagnose(
    problem: Problem, plan: Plan, choice: Choice, known: KnownG | None
) -> tuple[Tensor, Tensor]:
    """(B,) each trial's `Cause`, and its expected NMSE with what that cause adds."""
    outcome = choice.outcome
    if problem.sounding is not None:
        return torch.zeros_like(outcome.iterations), outcome.expected_nmse
    rigid = partial(_strongest_paths, problem, plan)
    used_surface = problem.surface is not None and bool(choice.used_surface.any())
    cause, expected = examine(problem, outcome, plan.direct_link, rigid, used_surface)
    if known is not None:
        stale, missed = check_fit(known, problem, outcome)
        # A wrong model of Φ also fits no G, and is then the better explanation.
        cause = cause.masked_fill(stale & (cause <= Cause.UNEXPLAINED), Cause.STALE_G)
        return cause, expected + (1 - expected) * missed
    if problem.surface is not None:
        order = wrong_order(problem, outcome, lambda it: _find(it, plan).outcome)
        # Paths in the wrong order look like elements that deviate, but like no other fault.
        cause = torch.where((order > 0) & (cause <= Cause.ELEMENTS), order, cause)
    return cause, expected


def _per_capture(whole: Solution, outcome: Outcome, S: int) -> Solution:
    """The solution for the S K users of a shared G, as one for each of the S captures."""
    expected = expected_per_capture(whole.expected_nmse, outcome.g, outcome.h, S)
    each = (part.unsqueeze(1).expand(-1, S, *part.shape[1:]) for part in whole[:-1])
    users = None if whole.unfactored is None else unstack_users(whole.unfactored, S)
    return Solution._make([*each, users])._replace(
        H=unstack_users(whole.H, S), expected_nmse=expected.to(whole.expected_nmse.dtype)
    )


def solve(
    problem: Problem,
    plan: Plan,
    initial_h: Tensor | None = None,
    known: KnownG | None = None,
    progress: Progress | None = None,
    captures: int | None = None,
) -> Solution:
    """With a shared G, the problem's users are those of so many `captures`; see `stack_users`."""
    choice = _find(problem, plan, initial_h, known, progress)
    outcome = choice.outcome
    past = (outcome.iterations > choice.depth) & (plan.method == "unfolded")
    cause, expected = _diagnose(problem, plan, choice, known)
    G, H, noise = problem.restore(outcome.g, outcome.h, outcome.noise_variance)
    if known is not None:
        G, H = known.matching(G, H)
    run = outcome.iterations, outcome.converged, outcome.diverged, past, choice.used_surface
    whole = unfactored(problem) if plan.method == "ls" else None
    solution = Solution(G, H, noise, expected.to(noise.dtype), *run, cause, whole)
    return solution if captures is None else _per_capture(solution, outcome, captures)
