"""Run an iterative estimator until each trial has converged."""

from typing import Any

import torch
from torch import Tensor

from unfolded_uamp.network.iterative import Iterative
from unfolded_uamp.network.problem import Problem
from unfolded_uamp.solver.expected import held_out_nmse
from unfolded_uamp.solver.outcome import Outcome, gather_trials, select_trials
from unfolded_uamp.solver.stopping import History, StoppingRule, has_diverged


def _last_finite(state: Any, older: Any, overflowed: Tensor) -> Any:
    if overflowed.all():
        return older
    if not overflowed.any():
        return state
    parts = zip(older, state, strict=True)
    return type(state)(
        *(torch.where(overflowed.view(-1, *[1] * (new.ndim - 1)), old, new) for old, new in parts)
    )


def _finish(
    method: Iterative[Any],
    state: Any,
    problem: Problem,
    history: History,
    count: int,
    converged: Tensor,
) -> Outcome:
    state = method.conclude(state, problem)
    noise_variance, residual = method.assess(state, problem)
    diverged = has_diverged(history, residual)
    counts = torch.full_like(diverged, count, dtype=torch.long)
    expected = held_out_nmse(problem, noise_variance, residual).masked_fill(diverged, 1)
    flags = converged & ~diverged, diverged
    return Outcome(state.g, state.h, noise_variance, residual, counts, *flags, expected)


def converge(
    method: Iterative[Any],
    problem: Problem,
    iterations: int | None = None,
    tolerance: float | None = None,
    initial_h: Tensor | None = None,
) -> Outcome:
    """Step until the cascaded channel settles; a finished trial leaves the batch.

    A trial that turns non-finite keeps its last finite state and counts as diverged.
    """
    limit, stops = iterations or method.max_iterations, StoppingRule(method, problem, tolerance)
    state = method.start(problem, initial_h)
    trials = torch.arange(len(problem.Y), device=problem.Y.device)
    history = History(torch.zeros_like(problem.scale), torch.zeros_like(problem.scale))
    finished = []

    for count in range(1, limit + 1):
        older, state = state, method.step(state, problem, count - 1)
        converged, history = stops(state, older, problem, history, count)
        done = converged | history.overflowed if count < limit else torch.ones_like(converged)
        if not done.any():
            continue
        state = _last_finite(state, older, history.overflowed)
        if done.all():
            finished.append((trials, _finish(method, state, problem, history, count, converged)))
            break
        part = select_trials(state, done), problem.select(done), select_trials(history, done)
        finished.append((trials[done], _finish(method, *part, count, converged[done])))
        state, history = select_trials(state, ~done), select_trials(history, ~done)
        trials, problem = trials[~done], problem.select(~done)
    return gather_trials(finished)
