"""The one loop that runs a network, or a peer, until each trial is done."""

from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from unfolded_uamp.network.iterative import Iterative
from unfolded_uamp.network.problem import Problem
from unfolded_uamp.solver.run.outcome import gather_trials, select_trials
from unfolded_uamp.solver.run.progress import Progress

LEFT, USUAL_STEPS = 0.15, 8
"""A run's length is not known, so the share that is left falls by this factor in a usual run."""


class Limits(NamedTuple):
    """What the user set; None leaves it to the rule."""

    iterations: int | None = None
    tolerance: float | None = None


class Rule(Protocol):
    """When a run stops, and what it then reports."""

    @property
    def separable(self) -> bool:
        """Whether its states and its history are tuples of tensors with the batch first."""

    @property
    def layers(self) -> range:
        """The indices of the steps that a run may take."""

    def start(self, problem: Problem) -> Any:
        """The first history."""

    def __call__(
        self, state: Any, older: Any, problem: Problem, history: Any, count: int, /
    ) -> tuple[Any, Any]:
        """Whether each trial has settled, as one bool or B of them, and the new history."""

    def overflowed(self, history: Any, problem: Problem) -> Tensor | bool:
        """Whether each trial has turned non-finite."""

    def finish(
        self, state: Any, problem: Problem, history: Any, count: int, settled: Tensor
    ) -> Any:
        """An `Outcome`, or anything if all trials settle at once."""


def _last_finite(state: Any, older: Any, overflowed: Tensor) -> Any:
    if overflowed.all():
        return older
    if not overflowed.any():
        return state
    parts = zip(older, state, strict=True)
    return type(state)(
        *(torch.where(overflowed.view(-1, *[1] * (new.ndim - 1)), old, new) for old, new in parts)
    )


def run(
    method: Iterative[Any],
    problem: Problem,
    state: Any,
    rule: Rule,
    progress: Progress | None = None,
) -> Any:
    """Step on from `state`. A finished trial leaves the batch, if the rule is `separable`.

    A trial that turns non-finite keeps its last finite state.
    """
    history, layers = rule.start(problem), rule.layers
    trials = torch.arange(len(problem.Y), device=problem.Y.device)
    running = torch.ones_like(trials, dtype=torch.bool)
    finished: list[tuple[Tensor, Any]] = []

    for count, index in enumerate(layers, 1):
        older, state = state, method.step(state, problem, index)
        settled, history = rule(state, older, problem, history, count)
        overflowed, is_last = rule.overflowed(history, problem), count == len(layers)
        if progress is not None:
            progress(1 - LEFT ** ((index + 1) / max(method.depth, USUAL_STEPS)))
        if settled is False and overflowed is False and not is_last:
            continue  # a single capture goes on without a tensor operation
        if settled is True and overflowed is False and not finished:
            return rule.finish(state, problem, history, count, running)
        settled, overflowed = (
            flags.view(-1) & running if isinstance(flags, Tensor) else running & flags
            for flags in (settled, overflowed)
        )
        done = running if is_last else settled | overflowed
        if not done.any():
            continue
        state, running = _last_finite(state, older, overflowed), running & ~done
        if done.all():
            finished.append((trials, rule.finish(state, problem, history, count, settled)))
        elif rule.separable:
            part = select_trials(state, done), problem.select(done), select_trials(history, done)
            finished.append((trials[done], rule.finish(*part, count, settled[done])))
            state, history = select_trials(state, running), select_trials(history, running)
            trials, problem, running = trials[running], problem.select(running), running[running]
        else:
            outcome = rule.finish(state, problem, history, count, settled)
            finished.append((trials[done], select_trials(outcome, done)))
        if not running.any():
            break
    return gather_trials(finished)
