"""One chunk of captures on its way to the solver and back: plain, or under a sounding."""

from collections.abc import Callable
from dataclasses import is_dataclass, replace
from typing import Any, NamedTuple

from torch import Tensor

from unfolded_uamp.api.inputs.prepared import Prepared, unseen_doubts
from unfolded_uamp.api.result import Estimate
from unfolded_uamp.network.problem import Pilots, Problem
from unfolded_uamp.network.receiver.state import Learnt
from unfolded_uamp.network.sounding import Sounding, reflect_each
from unfolded_uamp.solver.diagnose.causes import Cause
from unfolded_uamp.solver.judge.slot_error import lacks_reference, noise_factor, slot_error
from unfolded_uamp.solver.models.known_g import KnownG
from unfolded_uamp.solver.models.shared_g import stack_users, unstack_users
from unfolded_uamp.solver.networks import shared_network
from unfolded_uamp.solver.run.progress import Progress
from unfolded_uamp.solver.solve import Plan, Solution, solve
from unfolded_uamp.system.signal import unknowns


class Chunk(NamedTuple):
    """Some captures' estimate, in tensors with the batch first, and what to warn of."""

    estimate: Estimate
    silent: Tensor  # (B, [S]) whether the capture is all zeros
    cause: Tensor  # (B, [S])


def each(function: Callable[..., Any], first: Any, *others: Any) -> Any:
    """`function` on each tensor in nested named tuples and dataclasses; the rest is the first's."""
    if isinstance(first, Tensor):
        return function(first, *others)
    if isinstance(first, tuple):
        return type(first)(*(each(function, *parts) for parts in zip(first, *others, strict=True)))
    if not is_dataclass(first) or isinstance(first, type):
        return first
    fields = zip(*(vars(part).values() for part in (first, *others)), strict=True)
    done = (parts[0] if parts[0] is None else each(function, *parts) for parts in fields)
    return type(first)(**dict(zip(vars(first), done, strict=True)))


def _chunk(prepared: Prepared, Y: Tensor, found: Solution, direct: Tensor | None) -> Chunk:
    per_user = prepared.despreader.per_user
    estimate = Estimate(
        G=found.G,
        H=per_user(found.H),
        noise_variance=found.noise_variance,
        expected_nmse=found.expected_nmse,
        iterations=found.iterations,
        converged=found.converged,
        diverged=found.diverged,
        past_trained_depth=found.past_trained_depth,
        used_prior=found.used_prior,
        direct=None if direct is None else per_user(direct),
        _unfactored=None if found.unfactored is None else per_user(found.unfactored),
    )
    return Chunk(estimate, ~Y.flatten(1 + prepared.setup.shared_G).any(-1), found.cause)


def first_h(prepared: Prepared, initial_H: Tensor | None) -> Tensor | None:
    start = None if initial_H is None else prepared.despreader.as_received(initial_H)
    return stack_users(start) if start is not None and prepared.setup.shared_G else start


def plain(
    prepared: Prepared,
    plan: Plan,
    Y: Tensor,
    initial_H: Tensor | None,
    progress: Progress | None,
    doubts: list[str],
) -> Chunk:
    """Y is (B, [S], [F], L, M, T)."""
    setup, front = prepared.setup, prepared.front
    reduced, mean_block = front.reduce(prepared.despreader(Y))
    captures = Y.shape[1] if setup.shared_G else None
    reduced = stack_users(reduced) if setup.shared_G else reduced
    problem = Problem.build(reduced, front.pilots, setup.surface, setup.band)
    found = solve(problem, plan, first_h(prepared, initial_H), prepared.known, progress, captures)
    direct = None if mean_block is None else front.direct(mean_block, found.G, found.H)
    return _chunk(prepared, reduced if captures is None else Y, found, direct)


def _counting_hardware(
    found: Solution, sounding: Sounding, Z: Tensor, learnt: Learnt, knows_g: bool
) -> Solution:
    """The solver took the hardware as known, but it was fitted to the same noise."""
    (_, F, _, M, K), N, is_plain = Z.shape, sounding.Phi.shape[3], not found.used_prior.any()
    load = is_plain * F * (N * K if knows_g else unknowns(N, M, K)) / sounding.count
    factor = noise_factor(learnt, sounding.count * (1 - load)) if load < 1 else 1
    # The elements' error is missing twice, as in Mallows' C_p.
    noise, error = factor * found.noise_variance, factor * found.expected_nmse + 2 * learnt.error
    if is_plain:
        error = error + slot_error(sounding, Z, learnt.gain, noise.flatten()[:1], load)
    is_unfixed = factor > 2 or lacks_reference(sounding, Z, learnt.gain)
    cause = found.cause.clamp_min(Cause.UNFIXED_SLOTS * is_unfixed)
    return found._replace(noise_variance=noise, expected_nmse=error.clamp_max(1), cause=cause)


def solve_sounding(
    prepared: Prepared,
    plan: Plan,
    sounding: Sounding,
    Y: Tensor,
    start: Tensor | None,
    progress: Progress | None,
    learnt: Learnt | None = None,
) -> Chunk:
    """Where a sounding only weighs the slots, it is a plain capture, and every model serves it.

    `learnt` is the one capture's hardware, which the sounding already holds.
    """
    setup, captures = prepared.setup, Y.shape[1] if prepared.setup.shared_G else None
    if (folded := sounding.folded()) is not None:
        blocks = folded[0].squeeze(1) if setup.band is None else folded[0]
        problem = Problem.build(blocks, Pilots(folded[1]), setup.surface, setup.band)
    else:
        if plan.solver is not None and not plan.solver.takes_sounding:  # a jammer, or dispersion
            plan = plan._replace(solver=shared_network("paths" if setup.surface else "block", True))
        problem = Problem.sounded(sounding, Pilots(sounding.typical), setup.surface, setup.band)
    known = None if prepared.G is None else KnownG(prepared.G, problem.pilots)
    plan = plan._replace(direct_link=sounding.direct_link)
    found = solve(problem, plan, start, known, progress, captures)
    if not (sounding.direct_link or setup.parts):
        return _chunk(prepared, Y, found, None)

    G, H = (found.G, found.H) if captures is None else (found.G[:, 0], stack_users(found.H))
    g, h = (side.reshape(len(Y), -1, *side.shape[-2:]) for side in (G.mT, H))
    Z = reflect_each(g, h, sounding.Phi)
    if learnt is not None:
        found = _counting_hardware(found, sounding, Z, learnt, known is not None)
    direct = sounding.direct(sounding.Y - sounding.forward(Z))
    direct = direct.view(*G.shape[:-1], -1) * sounding.direct_link
    return _chunk(
        prepared, Y, found, direct if captures is None else unstack_users(direct, captures)
    )


def with_unseen(chunk: Chunk, sounding: Sounding, doubts: list[str]) -> Chunk:
    if sounding.folded() is not None:
        return chunk
    found, share = unseen_doubts(sounding)
    doubts += found
    expected = chunk.estimate.expected_nmse.clamp_min(share)
    return chunk._replace(estimate=replace(chunk.estimate, expected_nmse=expected))


def sounded(
    prepared: Prepared,
    plan: Plan,
    Y: Tensor,
    initial_H: Tensor | None,
    progress: Progress | None,
    doubts: list[str],
) -> Chunk:
    sounding = prepared.sounding(Y)
    chunk = solve_sounding(prepared, plan, sounding, Y, first_h(prepared, initial_H), progress)
    return with_unseen(chunk, sounding, doubts)
