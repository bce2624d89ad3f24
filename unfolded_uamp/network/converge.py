"""Run an iterative estimator until each trial has converged."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfolded_uamp.network.iterative import Factors, Iterative
from unfolded_uamp.network.problem import Problem
from unfolded_uamp.network.solve import SMALL_SURFACE
from unfolded_uamp.system.metrics import cascaded_distance, cascaded_energy
from unfolded_uamp.system.tensors import TINY

NEGLIGIBLE_CHANGE = 1e-11
"""Mean power of a change that single precision cannot tell from rounding."""
FASTEST_RATE, SLOWEST_RATE = 0.4, 0.99
"""Limits on the factor by which a plain sweep is taken to shrink the error that is left."""
PRECISION = 0.02
"""A run stops once the error that is left to remove is this share of the statistical one."""
NOISE_DRIFT = 0.05
"""A run goes on while its noise estimate changes by more than this share."""
QUICK_RUN = 4
"""A run that needs n iterations is slow: its rate is taken to be at least 1 - QUICK_RUN / n."""
POOR_NMSE = 0.1
"""Trained layers learn to pause where the error is above this, so only the tail may stop there."""
LEAST_SIGNAL = 0.01
COLLAPSED_POWER = 1e-3
CLEAR_SIGNAL_NOISE = 0.5
"""A noise estimate below this shows that the capture holds a signal."""
DIVERGED_NOISE = 2.0
"""No noise can be this much stronger than the whole capture."""
DIVERGED_RESIDUAL = 1.25
"""A fit that leaves this much of a unit-power capture is clearly worse than answering zero."""


class Outcome(NamedTuple):
    """Where each trial ended, in the units of its `Problem`."""

    g: Tensor  # (B, N, M)
    h: Tensor  # (B, N, K)
    noise_variance: Tensor  # (B,)
    residual: Tensor  # (B,)
    iterations: Tensor  # (B,)
    converged: Tensor  # (B,)
    diverged: Tensor  # (B,)


def select_trials(state: Any, trials: Tensor) -> Any:
    return type(state)(*(part[trials] for part in state))


def replace_trials(outcome: Outcome, trials: Tensor, other: Outcome) -> Outcome:
    parts = zip(outcome, other, strict=True)
    return Outcome(*(old.index_put((trials,), new.to(old.dtype)) for old, new in parts))


def is_zero(state: Factors | Outcome, problem: Problem) -> Tensor:
    """(B,) whether the estimate has fallen to zero, though the capture is not all zeros."""
    N, M, K, _ = problem.sizes
    return (cascaded_energy(state.g, state.h) < COLLAPSED_POWER * N * M * K) & (problem.scale > 0)


def _rate_limits(method: Iterative[Any], problem: Problem) -> tuple[float, float]:
    """Two elements with like patterns separate slowly, by changes too small to show their rate."""
    likeness = float(problem.pilots.likeness.max()) if problem.pilots.N <= SMALL_SURFACE else 0
    slowest = SLOWEST_RATE**method.acceleration
    return min(max(FASTEST_RATE, likeness**method.acceleration), slowest), slowest


def _settled(
    change: Tensor,
    last_change: Tensor,
    state: Factors,
    older: Factors,
    problem: Problem,
    rates: tuple[float, float],
) -> Tensor:
    """Whether all further changes together are small beside the error that noise causes."""
    # In strong noise the steps are power iterations with a small gap, and slow as well.
    noise = state.noise_variance[:, 0]
    rate = torch.maximum((change / (last_change + TINY)).sqrt(), noise).clamp(*rates)
    remaining = change * (rate / (1 - rate)).square()
    # The bound for orthogonal patterns, which no other Φ of the same power beats.
    statistical = torch.minimum(noise * problem.load, (1 - noise).clamp(LEAST_SIGNAL, 0.1))
    steady = (noise - older.noise_variance[:, 0]).abs() <= NOISE_DRIFT * noise
    return (steady & (remaining <= PRECISION * statistical)) | (change <= NEGLIGIBLE_CHANGE)


def _collapsed(state: Factors, problem: Problem, peak_noise: Tensor) -> Tensor:
    """An estimate that has fallen to zero hardly changes, yet it is right only in noise alone."""
    has_signal = (state.noise_variance[:, 0] < CLEAR_SIGNAL_NOISE) | (peak_noise > DIVERGED_NOISE)
    return is_zero(state, problem) & has_signal


def _poor(state: Factors, problem: Problem) -> Tensor:
    """Whether the noise predicts an NMSE of `POOR_NMSE` or more. That needs a load below 1."""
    error_per_noise = problem.load / (1 - problem.load) if problem.load < 1 else 0
    return (state.noise_variance[:, 0] * error_per_noise >= POOR_NMSE) & (problem.scale > 0)


def converge(
    method: Iterative[Any],
    problem: Problem,
    iterations: int | None = None,
    tolerance: float | None = None,
    initial_h: Tensor | None = None,
) -> Outcome:
    """Step until the cascaded channel settles; a finished trial leaves the batch.

    With a `tolerance`, a trial stops once its squared relative change is below it. A trial that
    turns non-finite keeps its last finite state and counts as diverged.
    """
    N, M, K, _ = problem.sizes
    limit = iterations or method.max_iterations
    fastest, slowest = _rate_limits(method, problem) if tolerance is None else (0, 0)
    state = method.start(problem, initial_h)
    trials = torch.arange(len(problem.Y), device=problem.Y.device)
    change = peak_noise = torch.zeros_like(problem.scale)
    finished: list[tuple[Tensor, Outcome]] = []

    for count in range(1, limit + 1):
        older, last_change = state, change
        state = method.step(state, problem, count - 1)
        peak_noise = torch.maximum(peak_noise, state.noise_variance[:, 0])
        if tolerance == 0:  # only whether the state is finite matters
            change = state.h.sum((1, 2)).real
        else:
            change = cascaded_distance(state.g, state.h, older.g, older.h) / (N * M * K)
        broken = (change + peak_noise).mul(0).isnan()
        if tolerance:
            converged = change < tolerance / (N * M * K) * cascaded_energy(state.g, state.h)
        elif tolerance is None and count >= method.least_iterations:
            rates = min(max(fastest, 1 - QUICK_RUN / count), slowest), slowest
            converged = _settled(change, last_change, state, older, problem, rates)
            if converged.any():
                converged &= ~_collapsed(state, problem, peak_noise)
                if count <= method.depth + 1:
                    converged &= ~_poor(state, problem)
        else:
            converged = torch.zeros_like(broken)
        done = converged | broken if count < limit else torch.ones_like(broken)
        if not done.any():
            continue

        if broken.all():
            state = older
        elif broken.any():
            state = type(state)(
                *(
                    torch.where(broken.view(-1, *[1] * (new.ndim - 1)), old, new)
                    for old, new in zip(older, state, strict=True)
                )
            )
        everyone = bool(done.all())
        last, part = (
            (state, problem) if everyone else (select_trials(state, done), problem.select(done))
        )
        last = method.conclude(last, part)
        noise_variance, residual = method.assess(last, part)
        diverged = broken[done] | ~(residual < DIVERGED_RESIDUAL)
        diverged |= (peak_noise[done] > DIVERGED_NOISE) & (residual > 0.5)  # and never recovered
        counts = torch.full_like(diverged, count, dtype=torch.long)
        converged = converged[done] & ~diverged
        outcome = Outcome(last.g, last.h, noise_variance, residual, counts, converged, diverged)
        finished.append((trials[done], outcome))
        if everyone:
            break
        state, problem = select_trials(state, ~done), problem.select(~done)
        trials, change, peak_noise = trials[~done], change[~done], peak_noise[~done]

    if len(finished) == 1:
        return finished[0][1]
    order = torch.cat([indices for indices, _ in finished]).argsort()
    columns = zip(*(outcome for _, outcome in finished), strict=True)
    return Outcome(*(torch.cat(column)[order] for column in columns))
