"""With `surface`, keep the beamspace estimate only where the capture supports its prior."""

from typing import Any

import torch
from torch import Tensor

from unfolded_uamp.network.converge import Outcome, converge
from unfolded_uamp.network.iterative import Iterative
from unfolded_uamp.network.problem import Problem

TRIAL_LAYERS = 10
MARGIN = 0.02


def _plain(
    network: Iterative[Any], problem: Problem, iterations: int | None, tolerance: float | None
) -> Outcome:
    oriented = network.orient(problem)
    outcome = converge(network, oriented, iterations, tolerance)
    return outcome._replace(g=outcome.h, h=outcome.g) if oriented.mirrored else outcome


def _risk(outcome: Outcome, noise_variance: Tensor) -> Tensor:
    """Mallows' C_p: the residual, plus twice the noise that the fit absorbed."""
    fitted = 1 - outcome.residual / outcome.noise_variance
    return (outcome.residual + 2 * fitted * noise_variance).nan_to_num(torch.inf)


def with_fallback(
    beamspace: Iterative[Any],
    plain: Iterative[Any],
    problem: Problem,
    iterations: int | None,
    tolerance: float | None,
) -> tuple[Outcome, Tensor]:
    """The better outcome of each trial, and (B,) whether it is the beamspace one."""
    sparse = converge(beamspace, problem, iterations, tolerance)
    sparse = Outcome(*(p.to(problem.Y.dtype) if p.is_complex() else p for p in sparse))
    rich = _plain(plain, problem, iterations, tolerance)
    noise = torch.minimum(sparse.noise_variance, rich.noise_variance)
    used = _risk(sparse, noise) < (1 - MARGIN) * _risk(rich, noise)
    parts = (
        torch.where(used.view(-1, *[1] * (a.ndim - 1)), a.to(b.dtype), b)
        for a, b in zip(sparse, rich, strict=True)
    )
    return Outcome(*parts), used
