"""When a run has converged, and when it has diverged."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfolded_uamp.network.iterative import Factors, Iterative
from unfolded_uamp.network.problem import Problem
from unfolded_uamp.network.scalars import (
    Scalar,
    any_trial,
    as_columns,
    at_least,
    at_most,
    per_trial,
    total_energy,
)
from unfolded_uamp.network.solve import SMALL_SURFACE
from unfolded_uamp.solver.judge.linearised import COLOURED, linearise
from unfolded_uamp.solver.run.loop import Limits
from unfolded_uamp.solver.run.outcome import Outcome
from unfolded_uamp.system.metrics import cascaded_distance, cascaded_energy
from unfolded_uamp.system.signal import cascade
from unfolded_uamp.system.tensors import TINY

NEGLIGIBLE_CHANGE = 1e-11
"""Mean power of a change that single precision cannot tell from rounding."""
FEW_ENTRIES = 2**13
"""Up to this size, forming two cascaded channels costs less than the steps that avoid it."""
FASTEST_RATE, SLOWEST_RATE = 0.4, 0.99
"""Limits on the factor by which a plain sweep is taken to shrink the error that is left."""
PRECISION, PLAIN_PRECISION = 0.03, 0.02
"""A run stops once the error that is left to remove is this share of the statistical one.

That costs under 0.1 dB. The second is for methods without acceleration, which creep.
"""
NOISE_DRIFT = 0.05
"""A run goes on while its noise estimate changes by more than this share: the goal moves."""
QUICK_RUN = 4
"""A run that needs n iterations is slow: its rate is taken to be at least 1 - QUICK_RUN / n."""
LONG_RUN = 10
"""From here on, and each time the count has doubled, the statistical error is measured."""
STALLED = 0.7
"""A fit has stalled if doubling the count leaves more than this share of its noise estimate."""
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


class History(NamedTuple):
    """What the rules remember of each trial."""

    change: Scalar  # the mean power of the last change of the cascaded channel
    peak_noise: Scalar
    error_per_noise: Scalar  # the statistical error over σ²
    measured_noise: Scalar  # σ² when that error was last measured, or 0


class Pace(NamedTuple):
    """How a run ended."""

    method: Iterative[Any]
    iterations: int
    change: Scalar  # the mean power of the last change of the cascaded channel
    own_stop: bool
    """Whether `iterations` is the stopping rule's choice, and so says how hard it was."""


Judge = Callable[[Problem, Any, Tensor, Tensor, Pace], Tensor]
"""(B,) the expected NMSE of a last state, given its noise variance and its residual."""


def _collapsed(state: Factors, problem: Problem, noise: Scalar, peak_noise: Scalar) -> Any:
    """An estimate that has fallen to zero hardly changes, yet it is right only in noise alone."""
    N, M, K, _ = problem.sizes
    is_zero = per_trial(cascaded_energy(state.g, state.h)) < COLLAPSED_POWER * N * M * K
    has_signal = (noise < CLEAR_SIGNAL_NOISE) | (peak_noise > DIVERGED_NOISE)
    return is_zero & has_signal & (per_trial(problem.scale) > 0)


class Convergence:
    """The `Rule` that stops a trial once its cascaded channel has settled.

    With a `tolerance`, that is when its squared relative change is below it.
    """

    separable = True

    def __init__(
        self, method: Iterative[Any], problem: Problem, limits: Limits, judge: Judge
    ) -> None:
        self.limit, tolerance = limits.iterations or method.max_iterations, limits.tolerance
        self.method, self.tolerance, self.judge = method, tolerance, judge
        self.layers = range(self.limit)
        self.accelerated = method.acceleration > 1
        self.slowest, self.fastest = SLOWEST_RATE**method.acceleration, FASTEST_RATE
        if tolerance is None and problem.pilots.N <= SMALL_SURFACE:
            # Two elements with like patterns separate slowly, by changes too small to show their
            # rate. Unmixing is aimed at just that.
            power = 2 * method.acceleration if self.accelerated else 1
            self.fastest = max(FASTEST_RATE, float(problem.pilots.likeness.max()) ** power)

    def start(self, problem: Problem) -> History:
        """The error is that of random patterns, or for a plain method the least that any Φ has."""
        zero, load = 0 * per_trial(problem.scale), problem.load
        spare = max(1 - load, TINY) if self.accelerated else 1
        return History(zero, zero, zero + load / spare, zero)

    def _settled(
        self, noise: Scalar, last_noise: Scalar, now: History, past: History, count: int
    ) -> Any:
        """Whether all further changes together are small beside the error that noise causes."""
        # In strong noise the steps are power iterations with a small gap, and slow as well.
        rate = at_least((now.change / (past.change + TINY)) ** 0.5, noise)
        rate = at_most(at_least(rate, max(self.fastest, 1 - QUICK_RUN / count)), self.slowest)
        remaining = now.change * (rate / (1 - rate)) ** 2
        most = 1 if self.accelerated and count >= LONG_RUN else POOR_NMSE
        statistical = at_most(noise * now.error_per_noise, at_least(1 - noise, LEAST_SIGNAL))
        goal = (PRECISION if self.accelerated else PLAIN_PRECISION) * at_most(statistical, most)
        steady: Any = (noise - last_noise) ** 2 <= (NOISE_DRIFT * noise) ** 2
        steady |= now.error_per_noise > 1 / NEGLIGIBLE_CHANGE  # no noise can be measured
        return (steady & (remaining <= goal)) | (now.change <= NEGLIGIBLE_CHANGE)

    def _change(self, state: Factors, older: Factors, problem: Problem, count: int) -> Scalar:
        N, M, K, _ = problem.sizes
        unread = self.tolerance == 0 or (self.tolerance is None and count == 1)
        if unread and count < self.limit:  # only whether the state is finite matters
            return 0 * per_trial(state.h.sum((1, 2)).real)
        if len(state.g) * N * M * K <= FEW_ENTRIES:
            return total_energy(cascade(state.g, state.h) - cascade(older.g, older.h)) / (N * M * K)
        return per_trial(cascaded_distance(state.g, state.h, older.g, older.h)) / (N * M * K)

    def _measure(
        self, state: Factors, problem: Problem, noise: Scalar, now: History
    ) -> tuple[Any, History]:
        """The statistical error, and whether the run only drifts along what Y cannot tell apart.

        That happens where the channels point one way. The layers then lose accuracy as they go
        on, and so does any method whose estimate is poor anyway.
        """
        fit = linearise(problem, state.g, state.h, noise, noise * (1 - problem.load))
        stalled = (noise > STALLED * now.measured_noise) & (now.measured_noise > 0)
        stalled &= at_least(fit.g_colour, fit.h_colour) > COLOURED
        stalled &= (fit.error > 2 * POOR_NMSE * fit.power) | (self.method.depth > 0)
        error_per_noise = at_least(fit.error / (noise + TINY), problem.load)
        return stalled, now._replace(error_per_noise=error_per_noise, measured_noise=noise)

    def __call__(
        self, state: Factors, older: Factors, problem: Problem, past: History, count: int
    ) -> tuple[Any, History]:
        """Whether each trial has converged after `count` iterations, and its new history.

        The flags are one bool for all trials, or a tensor (B, 1, 1).
        """
        N, M, K, _ = problem.sizes
        noise, change = per_trial(state.noise_variance), self._change(state, older, problem, count)
        now = past._replace(change=change, peak_noise=at_least(noise, past.peak_noise))
        if self.tolerance:
            size = per_trial(cascaded_energy(state.g, state.h)) / (N * M * K)
            return change < self.tolerance * size, now
        if self.tolerance == 0 or count < self.method.least_iterations:
            return False, now

        stalled = False
        if self.accelerated and problem.load < 1 and math.log2(count / LONG_RUN) in range(16):
            stalled, now = self._measure(state, problem, noise, now)
        converged = stalled | self._settled(
            noise, per_trial(older.noise_variance), now, past, count
        )
        if any_trial(converged):
            converged = converged > _collapsed(state, problem, noise, now.peak_noise)
            if count <= self.method.depth + 1:
                poor = (noise * now.error_per_noise >= POOR_NMSE) & (per_trial(problem.scale) > 0)
                converged = converged > poor
        return converged, now

    def overflowed(self, history: History, problem: Problem) -> Tensor | bool:
        level = history.change + history.peak_noise
        return ~level.isfinite().view(-1) if isinstance(level, Tensor) else not math.isfinite(level)

    def finish(
        self, state: Any, problem: Problem, history: History, count: int, settled: Tensor
    ) -> Outcome:
        """A trial has diverged if it overflowed, fits worse than zero, or its noise blew up."""
        state = self.method.conclude(state, problem)
        noise, residual = self.method.assess(state, problem)
        left = per_trial(residual)
        blown_up = (history.peak_noise > DIVERGED_NOISE) & (left > CLEAR_SIGNAL_NOISE)
        is_sound: Any = (left < DIVERGED_RESIDUAL) > blown_up
        diverged = ~as_columns([is_sound], settled)[:, 0] | self.overflowed(history, problem)
        pace = Pace(self.method, count, history.change, self.tolerance is None)
        expected = self.judge(problem, state, noise, residual, pace).masked_fill(diverged, 1)
        counts = torch.full_like(diverged, count, dtype=torch.long)
        flags = settled & ~diverged, diverged
        return Outcome(state.g, state.h, noise, residual, counts, *flags, expected)
