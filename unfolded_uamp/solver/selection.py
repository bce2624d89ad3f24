"""With `surface`, keep the beamspace estimate only where the capture supports its prior."""

from typing import Any

import torch
from torch import Tensor

from unfolded_uamp.network.iterative import Iterative
from unfolded_uamp.network.problem import Problem
from unfolded_uamp.solver.converge import converge
from unfolded_uamp.solver.outcome import Outcome, replace_trials, select_trials
from unfolded_uamp.solver.plain import solve_plain
from unfolded_uamp.system.tensors import energy

TRIAL_LAYERS = 8
"""The plain network's chance to show that it is the better one."""
CLEAR_SAVING = 0.6
"""A prior that leaves at most this share of the unknowns to the capture has clearly helped."""
WHITE, DIRECTIVE = 1.5, 5.0
"""Below the first directivity the prior is skipped; above the second it is favoured."""
NOISE_MARGIN, CLEAR_NOISE_MARGIN = 1.6, 4.0
"""Favoured, its noise estimate may be this much higher, because the plain network then overfits."""
MARGIN_PER_LOAD = 3.0
"""With many unknowns per observation it overfits more, and the first margin grows."""
FEWEST_ANTENNAS = 4
"""With fewer, their covariance says too little to skip the prior."""


def _fitted(outcome: Outcome) -> Tensor:
    """(B,) the unknowns that the capture fixed, per observation."""
    return 1 - outcome.residual / outcome.noise_variance


def _is_better(sparse: Outcome, rich: Outcome, directivity: Tensor, margin: float) -> Tensor:
    """By Mallows' C_p: the residual, plus twice the noise that the fit absorbed."""
    noise = torch.minimum(sparse.noise_variance, rich.noise_variance)
    risks = [fit.residual + 2 * _fitted(fit) * noise for fit in (sparse, rich)]
    plausible = (directivity > DIRECTIVE) & (sparse.noise_variance < margin * noise)
    return ((risks[0] < risks[1]) | plausible) & ~sparse.diverged


def _directivity(problem: Problem, noise_variance: Tensor) -> Tensor:
    """(B,) how far the antennas' covariance is from white; about 1 for a Rayleigh channel.

    It is John's sphericity statistic, over the M per independent sample that chance alone gives.
    """
    N, M, K, L = problem.sizes
    X, psi = problem.Y.transpose(1, 2).flatten(2), problem.pilots.transform.psi
    statistic = energy(X @ X.mH, 2) / (M * (L * K) ** 2) - 1
    signal = (1 + 1 / K) / N + (psi.square().sum() / L - 1) / (L * K)
    return statistic / (M * ((1 - noise_variance).square() * signal + 1 / (L * K)))


def with_fallback(
    beamspace: Iterative[Any],
    plain: Iterative[Any],
    problem: Problem,
    iterations: int | None,
    tolerance: float | None,
) -> tuple[Outcome, Tensor]:
    """The better outcome of each trial, and (B,) whether it is the beamspace one."""
    rich = solve_plain(plain, problem, min(iterations or TRIAL_LAYERS, TRIAL_LAYERS), tolerance)
    directivity = _directivity(problem, rich.noise_variance)
    tried, sparse = (directivity > WHITE) | (problem.sizes[1] < FEWEST_ANTENNAS), rich
    if tried.any():
        outcome = converge(beamspace, problem.select(tried), iterations, tolerance)
        sparse = replace_trials(rich, tried, outcome)
    clear = _is_better(sparse, rich, directivity, CLEAR_NOISE_MARGIN) & (
        _fitted(sparse) < CLEAR_SAVING * problem.load
    )
    unfinished = ~(clear | rich.converged)
    if unfinished.any() and (iterations is None or iterations > TRIAL_LAYERS):
        outcome = solve_plain(plain, problem.select(unfinished), iterations, tolerance)
        rich = replace_trials(rich, unfinished, outcome)
    margin = max(NOISE_MARGIN, MARGIN_PER_LOAD * min(problem.load, 1))
    used = clear | (tried & _is_better(sparse, rich, directivity, margin))
    return replace_trials(rich, used, select_trials(sparse, used)), used
