"""Few delays without few angles: filter Y across the subcarriers, then solve each of them.

Every one of a capture's L M K samples sees the same few delays, so across the subcarriers the
signal lies in a small subspace. It is learnt from their covariance, whatever the offsets are.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfolded_uamp.network.iterative import Iterative
from unfolded_uamp.network.problem import Problem
from unfolded_uamp.solver.outcome import Outcome
from unfolded_uamp.solver.plain import solve_plain
from unfolded_uamp.solver.subcarriers import (
    Narrowband,
    Progress,
    one_by_one,
    solve_subcarriers,
)
from unfolded_uamp.system.tensors import TINY, energy

NOISE_ERRORS = 3.0
"""Standard errors by which one subcarrier's noise estimate may fall short by chance."""


class Spectrum(NamedTuple):
    """Of X (B, F, L M K), on its shorter side, which has length R."""

    vectors: Tensor  # (B, R, R)
    power: Tensor  # (B, R) each eigenvalue over the longer side, the largest first
    floor: Tensor  # (B, 1) the power of the white rest
    weight: Tensor  # (B, R) the share of each component that stands out of that rest


def _spectrum(X: Tensor) -> Spectrum:
    short, long = sorted(X.shape[1:])
    gram = X @ X.mH if X.shape[1] == short else X.mH @ X
    values, vectors = torch.linalg.eigh(gram.to(torch.complex128))
    values = values.flip(1).clamp_min(0)
    # The rest starts at the first eigenvalue within the Marchenko-Pastur edge of all that follow.
    taken = torch.arange(short, device=X.device, dtype=values.dtype)
    floors = values.flip(1).cumsum(1).flip(1) / ((short - taken) * (long - taken))
    inside = values <= floors * ((short - taken).sqrt() + (long - taken).sqrt()) ** 2
    floor = floors.gather(1, inside.int().argmax(1, keepdim=True)) + TINY
    # The best shrinkage of singular values in white noise, after Gavish and Donoho (2017).
    y, ratio = values / (long * floor), short / long
    weight = ((y - ratio - 1).clamp_min(0).square() - 4 * ratio).clamp_min(0).sqrt() / (y + TINY)
    figures = (part.to(X.real.dtype) for part in (values / long, floor, weight))
    return Spectrum(vectors.flip(2).to(X.dtype), *figures)


def delay_dimensions(problem: Problem) -> Tensor:
    """(B,) how many of its F dimensions a wideband capture fills above the noise.

    It is F where nothing stands out, since every subcarrier may then have a channel of its own.
    """
    F, samples = problem.Y.shape[1], problem.Y[0, 0].numel()
    count = _spectrum(problem.Y.flatten(2)).weight.sum(1)
    return torch.where(count < 0.5, F, count * (1 + (F - count) / samples)).clamp(1, F)


def _noise(problem: Problem, solve: Narrowband, load: float, floor: Tensor) -> Tensor:
    """(B, 1) the floor, unless one subcarrier's own fit shows that some of it is signal."""
    B, F = problem.Y.shape[:2]
    typical = energy(problem.Y, 3).argsort(1)[:, F // 2]
    places = typical + F * torch.arange(B, device=typical.device)
    spare = max(problem.Y[0, 0].numel() * (1 - load), 1)
    noise = solve_subcarriers(problem, solve, places)[0].noise_variance.unsqueeze(1)
    return torch.where(noise * (1 + NOISE_ERRORS / math.sqrt(spare)) < floor, noise, floor)


def across_band(
    problem: Problem, solve: Narrowband, load: float, progress: Progress | None = None
) -> Outcome:
    """`load` is the share of a subcarrier's noise that `solve` fits."""
    X, load = problem.Y.flatten(2), min(load, 1)
    if X.shape[1] == 1:
        return one_by_one(problem, solve, progress)
    vectors, power, floor, weight = _spectrum(X)
    noise = _noise(problem, solve, load, floor)
    signal = weight + (1 - weight) * (1 - noise / floor)  # its share of each component
    # Wiener's gain. Signal that is dropped is lost, but noise that is kept counts only by `load`.
    gain = signal / (signal + load * (1 - signal) + TINY)
    matrix = vectors * gain.unsqueeze(1) @ vectors.mH
    filtered = matrix @ X if matrix.shape[1] == X.shape[1] else X @ matrix
    outcome = one_by_one(replace(problem, Y=filtered.view_as(problem.Y)), solve, progress)

    lost = ((1 - gain).square() * signal * power).sum(1) / ((signal * power).sum(1) + TINY)
    return outcome._replace(
        noise_variance=noise[:, 0],
        residual=problem.residual(outcome.g, outcome.h),
        expected_nmse=(outcome.expected_nmse + lost).clamp_max(1),
    )


def started_at(
    solver: Iterative[Any],
    iterations: int | None,
    tolerance: float | None,
    initial_h: Tensor | None,
) -> Narrowband:
    """`solve_plain` for subcarriers, with initial_h (B, F, N, K)."""

    def solve(narrow: Problem, places: Tensor) -> Outcome:
        start = None if initial_h is None else initial_h.flatten(0, 1)[places]
        return solve_plain(solver, narrow, iterations, tolerance, start)

    return solve


def solve_band(
    solver: Iterative[Any],
    problem: Problem,
    iterations: int | None,
    tolerance: float | None,
    initial_h: Tensor | None = None,
    progress: Progress | None = None,
) -> Outcome:
    """`solve_plain` for a wideband problem: g is (B, F, N, M) and h is (B, F, N, K)."""
    solve = started_at(solver, iterations, tolerance, initial_h)
    return across_band(problem, solve, problem.load, progress)
