"""When a run stops, and when it has diverged."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfolded_uamp.network.iterative import Factors, Iterative
from unfolded_uamp.network.problem import Problem
from unfolded_uamp.network.solve import SMALL_SURFACE
from unfolded_uamp.solver.outcome import Outcome
from unfolded_uamp.system.metrics import cascaded_distance, cascaded_energy
from unfolded_uamp.system.tensors import TINY

NEGLIGIBLE_CHANGE = 1e-11
"""Mean power of a change that single precision cannot tell from rounding."""
FASTEST_RATE, SLOWEST_RATE = 0.4, 0.99
"""Limits on the factor by which a plain sweep is taken to shrink the error that is left."""
PRECISION = 0.02
"""A run stops once the error that is left to remove is this share of the statistical one.

That costs under 0.1 dB.
"""
NOISE_DRIFT = 0.05
"""A run goes on while its noise estimate changes by more than this share: the goal moves."""
QUICK_RUN = 4
"""A run that needs n iterations is slow: its rate is taken to be at least 1 - QUICK_RUN / n."""
POOR_NMSE = 0.1
"""Trained layers learn to pause where the error is above this, so only the tail may stop there."""
LEAST_SIGNAL = 0.01
"""In noise alone the error to compare with would be zero, and no run would stop."""
COLLAPSED_POWER = 1e-3
"""An estimate 30 dB below the capture explains none of it."""
CLEAR_SIGNAL_NOISE = 0.5
"""A noise estimate below this shows that the capture holds a signal."""
DIVERGED_NOISE = 2.0
"""No noise can be this much stronger than the whole capture."""
DIVERGED_RESIDUAL = 1.25
"""A fit that leaves this much of a unit-power capture is clearly worse than answering zero."""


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


class History(NamedTuple):
    """What the rules remember of each trial; both are (B,)."""

    change: Tensor  # the mean power of the last change of the cascaded channel
    peak_noise: Tensor

    @property
    def overflowed(self) -> Tensor:
        return (self.change + self.peak_noise).mul(0).isnan()


class StoppingRule:
    """With a `tolerance`, a trial stops once its squared relative change is below it."""

    def __init__(self, method: Iterative[Any], problem: Problem, tolerance: float | None) -> None:
        self.method, self.tolerance = method, tolerance
        self.rates = _rate_limits(method, problem) if tolerance is None else (0, 0)

    def __call__(
        self, state: Factors, older: Factors, problem: Problem, past: History, count: int
    ) -> tuple[Tensor, History]:
        """(B,) whether each trial has converged after `count` iterations, and its new history."""
        N, M, K, _ = problem.sizes
        if self.tolerance == 0:  # only whether the state is finite matters
            change = state.h.sum((1, 2)).real
        else:
            change = cascaded_distance(state.g, state.h, older.g, older.h) / (N * M * K)
        now = History(change, torch.maximum(past.peak_noise, state.noise_variance[:, 0]))
        if self.tolerance:
            return change < self.tolerance / (N * M * K) * cascaded_energy(state.g, state.h), now
        if self.tolerance == 0 or count < self.method.least_iterations:
            return torch.zeros_like(change, dtype=torch.bool), now

        fastest, slowest = self.rates
        rates = min(max(fastest, 1 - QUICK_RUN / count), slowest), slowest
        converged = _settled(change, past.change, state, older, problem, rates)
        if converged.any():
            converged &= ~_collapsed(state, problem, now.peak_noise)
            if count <= self.method.depth + 1:
                converged &= ~_poor(state, problem)
        return converged, now


def has_diverged(history: History, residual: Tensor) -> Tensor:
    """(B,) it overflowed, fits worse than zero, or its noise blew up and it never recovered."""
    blown_up = (history.peak_noise > DIVERGED_NOISE) & (residual > CLEAR_SIGNAL_NOISE)
    return history.overflowed | ~(residual < DIVERGED_RESIDUAL) | blown_up
