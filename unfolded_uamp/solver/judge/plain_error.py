"""The error to expect of a plain estimate, from the capture alone.

It is a posterior variance, raised by a small fitted head. The variance is right where a run
settles quickly on a well-posed problem. It is too low where the run crept, where the channels
point one way, or where few observations are left to measure the noise.
"""

import functools
import json
import math
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfolded_uamp.network.edge import noise_edge
from unfolded_uamp.network.problem import Problem
from unfolded_uamp.network.scalars import Scalar, as_columns, at_least, per_trial
from unfolded_uamp.solver.judge.linearised import COLOURED, linearise
from unfolded_uamp.solver.run.stopping import Pace
from unfolded_uamp.system.tensors import TINY

HEADS = Path(__file__).parents[2] / "weights" / "error_heads.json"
"""`python -m benchmarks.error_heads` writes it."""
LEAST_FACTOR = 0.8
"""A head can lower a variance by this factor at most."""
COLOUR = 6
"""The place of the channels' colour among the features."""


class Head(NamedTuple):
    """A sum of the first features, each times a factor that one hidden layer gives.

    That layer reads the logarithms of all features, held to the range of its fit.
    """

    low: Tensor
    high: Tensor
    hidden: Tensor
    bias: Tensor
    output: Tensor  # (hidden, terms)
    offset: Tensor  # (terms,)

    def __call__(self, features: Tensor) -> Tensor:
        """(B, features) to the expected NMSE (B,)."""
        inputs = features.log().clamp(self.low, self.high)
        hidden = torch.addmm(self.bias, inputs, self.hidden).tanh()
        factors = torch.addmm(self.offset, hidden, self.output).exp()
        return LEAST_FACTOR * features[:, 0] + (factors * features[:, : len(self.offset)]).sum(1)


@functools.cache
def _head(dtype: torch.dtype, device: torch.device) -> Head:
    stored = json.loads(HEADS.read_text())["plain"]
    return Head(*(torch.tensor(stored[k], dtype=dtype, device=device) for k in Head._fields))


def calibrated(features: Tensor) -> Tensor:
    """(B,) from features whose first is the variance over the channel's power."""
    return _head(features.dtype, features.device)(features)


def _features(
    problem: Problem, state: Any, noise: Scalar, residual: Scalar, pace: Pace
) -> list[Scalar]:
    N, M, K, L = problem.sizes
    fit = linearise(problem, state.g, state.h, noise, residual)
    crowding = problem.pilots.crowding * L / N
    return [
        fit.error / fit.power,
        fit.error / (noise * problem.load + TINY),
        fit.coupling,
        at_least(1 - fit.fitted, 0.01),
        fit.power,
        noise,
        0.05 + at_least(fit.g_colour, fit.h_colour),
        0.05 + fit.g_colour * fit.h_colour,
        pace.change / (fit.error + TINY) if pace.own_stop else 1,
        1 if pace.own_stop else pace.change / (fit.error + TINY),
        pace.iterations if pace.own_stop else 1,
        pace.method.acceleration,
        math.exp(pace.method.shrinks_product),
        problem.load,
        min(problem.observations * (1 - problem.load), 300),
        N * M * K / problem.observations,
        0.1 + crowding,
    ]


def _unfixed(problem: Problem, noise: Tensor) -> Tensor:
    """(B,) the share of the unknowns that is left over if only the capture's own ranks count.

    Few paths fill few antenna and user directions. The others hold noise, and fix nothing.
    """
    ranks = []
    for Y in (problem.Y, problem.Y.mT):
        X = Y.movedim(2, 1).flatten(2).nan_to_num(0, 0, 0)
        edge = 2 * noise.unsqueeze(1) * noise_edge(X.shape[1], X.shape[2])
        ranks.append((torch.linalg.svdvals(X).square() > edge).sum(1).clamp_min(1).to(noise.dtype))
    (m, k), pilots = ranks, problem.pilots
    return (1 - pilots.rank * m * k / (pilots.N * (m + k - 1))).clamp_min(0)


def plain_error(
    problem: Problem, state: Any, noise: Tensor, residual: Tensor, pace: Pace
) -> Tensor:
    """(B,) at most 1, for the state that a run ended in."""
    pilots = problem.pilots  # a repeated configuration measures noise, but fixes no unknown
    load = problem.load * (pilots.L / pilots.rank if pilots.rank < pilots.N else 1)
    if load >= 1:  # anything can be fitted, so nothing can be checked
        return torch.full_like(problem.scale, 1 - 0.5 / load)
    features = _features(problem, state, per_trial(noise), per_trial(residual), pace)
    columns = as_columns(features, problem.scale).to(problem.scale.dtype)
    expected = calibrated(columns).nan_to_num(1).clamp_max(1)
    is_coloured = columns[:, COLOUR] > COLOURED
    if pilots.rank < pilots.N and problem.sounding is None and is_coloured.any():
        expected = torch.maximum(expected, is_coloured * _unfixed(problem, noise.to(expected)))
    if pilots.hidden:  # such an element is lost whole
        return expected + (1 - expected) * pilots.hidden / pilots.N
    return expected
