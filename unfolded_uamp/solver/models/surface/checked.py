"""A model of the surface: its search can fit anything, so a run checks it on unseen slots.

The first layers see all but the held-out configurations, and end when the error on those has
stopped falling. The last layers are given them back.
"""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from unfolded_uamp.network.noise import LEAST_SIGNAL
from unfolded_uamp.network.problem import Problem
from unfolded_uamp.solver.judge.held_out import (
    Check,
    Split,
    blind_share,
    can_split,
    distance,
    expected_error,
    mean_power,
)
from unfolded_uamp.solver.models.model import Iterated, Model
from unfolded_uamp.solver.run.loop import run
from unfolded_uamp.solver.run.outcome import Outcome
from unfolded_uamp.solver.run.progress import Progress, part_of
from unfolded_uamp.solver.run.stopping import DIVERGED_RESIDUAL, POOR_NMSE
from unfolded_uamp.system.tensors import TINY

SETTLED = 0.2
"""Weak paths keep opening and closing, so a run has settled once a layer changes its error, or the
channel, by less than this share of that error."""
LAST_LAYERS = 2
"""So many of the trained layers are always left for the whole capture."""
PATIENCE = 2
"""A run that has not settled goes on to this multiple of the trained depth."""
LEVERAGE = 1.5
"""The error over the move that the held-out slots cause. Part of it only ends the search."""
UNCHECKED = 0.5
"""The least expected error from one slot, which any path fits and none can test."""
HOPELESS = 0.9
"""An expected error counts as at most this, so that no estimate is scaled to zero."""


class Variance(NamedTuple):
    """The error that a state expects of itself, as powers (B,) of an entry."""

    fitted: Tensor
    """The noise that its unknowns took up."""
    diffuse: Tensor
    """The channel that they cannot hold."""

    def resolution(self, problem: Problem) -> Tensor:
        """The least change that matters.

        A weak diffuse part is hard to tell from noise, but less so over many subcarriers.
        """
        known = 2 * problem.Y.shape[1:-3].numel() ** 0.5 * self.fitted
        return SETTLED * (self.fitted + torch.minimum(self.diffuse, known))


class Tested(NamedTuple):
    """Where the layers on the kept configurations ended."""

    state: Any
    problem: Problem
    layers: int
    check: Check


@dataclass
class Checked(Iterated):
    """Any network that can `resume`. A subclass knows more of its state."""

    known_g: Tensor | None = None
    """(F or 1, N, M) in any scale per element. With it, only h is sought."""

    reach: ClassVar[float] = 170.0
    """`LEVERAGE` in the beams to which Φ is blind, where the paths are an extrapolation."""

    def given(self, g: Tensor) -> Model | None:
        return replace(self, known_g=g)

    def least_layers(self) -> int:
        return 1

    def variance(self, problem: Problem, state: Any) -> Variance:
        fitted = (state.noise_variance[:, 0] - problem.residual(state.g, state.h)).clamp_min(0)
        return Variance(fitted, torch.zeros_like(fitted))

    def assess(self, problem: Problem, state: Any) -> tuple[Tensor, Tensor]:
        """(B,) the whole variance of its conclusion, and the noise variance."""
        return torch.add(*self.variance(problem, state)), state.noise_variance[:, 0]

    def _start(self, problem: Problem) -> Any:
        g = self.known_g
        return self.network.start(problem) if g is None else self.network.start_from(problem, g)

    def fit(self, problem: Problem, progress: Progress | None = None) -> Outcome:
        network, limit = self.network, self.limits.iterations or PATIENCE * self.depth
        most = min(max(self.depth - LAST_LAYERS, 1), limit - 1)
        if most < 1 or not can_split(problem):
            rule = _Settling(self, range(limit), None)
            return run(network, problem, self._start(problem), rule, progress)
        split = Split(problem)
        watching = _Watching(self, range(most), split)
        state = self._start(split.kept)
        tested: Tested = run(network, split.kept, state, watching, part_of(progress, 0, 0.7))
        state = network.resume(tested.state, split.kept, problem)
        rule = _Settling(self, range(tested.layers, limit), tested)
        return run(network, problem, state, rule, part_of(progress, 0.7, 1))


class _Watching(NamedTuple):
    """The `Rule` on the kept configurations. Its history is the last `Check`."""

    model: Checked
    layers: range
    split: Split
    separable: bool = False

    def start(self, problem: Problem) -> None:
        return None

    def __call__(
        self, state: Any, older: Any, problem: Problem, last: Check | None, count: int
    ) -> tuple[bool, Check]:
        misfit, noise = self.split.misfit(state.g, state.h), state.noise_variance[:, 0]
        variance = self.model.variance(problem, state)
        check = Check(misfit, noise, torch.add(*variance), self.split.count)
        if last is None or count < self.model.least_layers():
            return False, check
        least = variance.resolution(problem) + SETTLED * check.excess
        # A search can begin slowly. To end its check there would condemn what it goes on to find.
        least = least.clamp_max(SETTLED * POOR_NMSE)
        gain = torch.maximum(last.misfit - misfit, last.variance - check.variance)
        return not (gain > least).any(), check

    def overflowed(self, history: Check, problem: Problem) -> bool:
        return False

    def finish(
        self, state: Any, problem: Problem, check: Check, count: int, settled: Tensor
    ) -> Tested:
        return Tested(state, problem, count, check)


def _plausible(g: Tensor, h: Tensor, expected: Tensor, noise: Tensor) -> Tensor:
    """h, scaled down where a poor estimate has more power than its error allows.

    Paths that Φ hardly sees can grow far beyond the capture. A conditional mean with the error e
    has 1 - e of the signal's power. A further 1 / e of room leaves every good estimate alone.
    """
    most = (1 / expected.clamp(TINY, HOPELESS) - 1) * (1 - noise).clamp_min(LEAST_SIGNAL)
    return h * (most / mean_power(g, h)).clamp_max(1).sqrt().view(-1, *[1] * (h.ndim - 1))


class _Settling(NamedTuple):
    """The `Rule` on the whole capture. Its history is the last layer's change."""

    model: Checked
    layers: range
    tested: Tested | None
    separable: bool = False

    def start(self, problem: Problem) -> None:
        return None

    def __call__(
        self, state: Any, older: Any, problem: Problem, history: Any, count: int
    ) -> tuple[Tensor, Tensor]:
        model, change, done = self.model, distance(state, older), self.layers.start + count
        if model.limits.tolerance is not None:
            return change < model.limits.tolerance * mean_power(state.g, state.h), change
        least = model.variance(problem, state).resolution(problem)
        if done < model.depth:  # an error far above the noise may yet collapse
            least = torch.minimum(least, SETTLED * state.noise_variance[:, 0])
        return ~(change > least) & (done >= model.least_layers() + LAST_LAYERS), change

    def overflowed(self, history: Tensor, problem: Problem) -> bool:
        return False

    def finish(
        self, state: Any, problem: Problem, moved: Tensor, count: int, settled: Tensor
    ) -> Outcome:
        (variance, noise), check = self.model.assess(problem, state), None
        if self.tested is not None:
            amplitude, unit = problem.ratios(self.tested.problem)
            moved, check = distance(state, self.tested.state, amplitude), self.tested.check
            powers = check.misfit, check.noise, check.variance
            check = Check._make([*(unit * part for part in powers), check.observations])
        state = self.model.network.conclude(state, problem)
        g, h = state.g.to(problem.Y.dtype), state.h.to(problem.Y.dtype)
        factor = LEVERAGE + self.model.reach * blind_share(problem)
        expected = expected_error(mean_power(g, h), variance + factor * moved, check)
        expected = expected if can_split(problem) else expected.clamp_min(UNCHECKED)
        expected, noise = expected.to(problem.scale.dtype), noise.to(problem.scale.dtype)
        residual, h = problem.residual(g, h), _plausible(g, h, expected, noise)
        diverged = ~(residual < DIVERGED_RESIDUAL)
        counts = torch.full_like(diverged, self.layers.start + count, dtype=torch.long)
        g, h, noise, residual = (part.nan_to_num(0, 0, 0) for part in (g, h, noise, residual))
        flags = settled & ~diverged, diverged
        return Outcome(g, h, noise, residual, counts, *flags, expected.masked_fill(diverged, 1))
