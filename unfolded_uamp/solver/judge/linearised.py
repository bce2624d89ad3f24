"""The posterior variance of the cascaded channel, with the model linearised at the estimate.

With h known, g solves a ridge regression whose error and leverage follow from the trace of one
inverse; and likewise for h. Each side's error then acts as noise on the other.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_uamp.network.block.sounded import solve_sounded
from unfolded_uamp.network.noise import LEAST_SIGNAL
from unfolded_uamp.network.problem import Problem
from unfolded_uamp.network.scalars import (
    Scalar,
    as_columns,
    at_least,
    at_most,
    inner,
    per_trial,
    total_energy,
)
from unfolded_uamp.network.solve import prefers_gram, solve_gram, solve_iteratively
from unfolded_uamp.system.tensors import TINY, fixed_normal, row_energy

COLOURED = 0.12
"""Of `colour`: beyond it, the channels are not the white ones that the block layer is made for."""
PROBES = 16
"""A trace is exact up to this N. Beyond, it is a mean over so many columns of random phases."""
STEPS = 12
"""Conjugate-gradient steps, on one such column."""


class Linearised(NamedTuple):
    error: Scalar  # of an entry of the cascaded channel
    power: Scalar  # of an entry of the true one
    coupling: Scalar  # the factor by which the two sides raise each other's error
    fitted: Scalar  # unknowns that the capture fixed, per observation
    g_colour: Scalar
    h_colour: Scalar


def colour(direction: Tensor) -> Scalar:
    """For unit rows (B, N, J): about 0 if they point anywhere, and 1 if all point one way."""
    N, J = direction.shape[1:]
    gram = direction.mH @ direction if J <= N else direction @ direction.mH
    overlap = (total_energy(gram) - N) / max(N * (N - 1), 1)
    return at_most(at_least((J * overlap - 1) / max(J - 1, 1), 0), 1)


def _trace(problem: Problem, h: Tensor, ridge: Scalar) -> Scalar:
    """tr (C ∘ h* hᵀ + ridge)⁻¹, over the elements that Φ sees."""
    B, N, _ = h.shape
    ridges, exact = as_columns([ridge], problem.scale).expand(B, N), prefers_gram(problem)
    if exact and N <= PROBES:
        probes, count = torch.eye(N, dtype=h.dtype, device=h.device).expand(B, N, N), 1
    else:
        count = PROBES if exact else 1
        probes = fixed_normal(N, count, h).sgn().expand(B, N, count)
    if problem.pilots.hidden:
        probes = probes * problem.pilots.exposure.sign().unsqueeze(1)
    if exact:
        return inner(probes, solve_gram(problem.pilots, h, ridges, probes)) / count
    start = torch.zeros_like(probes)
    return per_trial(solve_iteratively(problem, h, ridges, probes, start, STEPS)[1])


def sounded_trace(problem: Problem, h: Tensor, ridge: Scalar) -> Scalar:
    """The same for one column of g on average, where a sounding couples the columns."""
    assert problem.sounding is not None
    (B, N, _), M, sounding = h.shape, problem.sizes[1], problem.sounding
    probe = (fixed_normal(N, M, h).sgn() * problem.pilots.exposure.sign()[:, None]).expand(B, N, M)
    ridges = as_columns([ridge], problem.scale).expand(B, N).unsqueeze(2)
    silent = sounding.holding(torch.zeros_like(sounding.Y))
    solved, _ = solve_sounded(silent, problem.pilots, h, ridges, probe, 0 * probe, STEPS)
    return inner(probe, solved) / M


def linearise(
    problem: Problem, g: Tensor, h: Tensor, noise: Scalar, residual: Scalar
) -> Linearised:
    N, M, K, L = problem.sizes
    g_size, h_size = row_energy(g) + TINY, row_energy(h) + TINY
    # Φ may see more or less than its share of the channel. The estimate says how much.
    explained = at_least(1 - 2 * noise + residual, LEAST_SIGNAL)
    power = per_trial((g_size * h_size).sum(1)) / (N * M * K)
    power = at_least(power * at_least(1 - noise, LEAST_SIGNAL) / explained, 1e-4)
    g, h = g * g_size.rsqrt(), h * h_size.rsqrt()

    # Each element's free scale is counted with the longer side.
    sides = (h, M - (M < K)), (g, K - (M >= K))
    least = 4 * problem.rounding * N**0.5 * max(L / N, 1)
    errors, leverages = [], []
    for side, (other, columns) in enumerate(sides):
        ridge = at_least(noise / power / other.shape[2], least)
        if problem.sounding is None:
            trace = _trace(problem, other, ridge)
        else:
            trace = sounded_trace(problem.mirror() if side else problem, other, ridge)
        errors.append(noise * trace * columns / (N * M * K))
        leverages.append(
            at_least(N - problem.pilots.hidden - ridge * trace, TINY)
            * columns
            / problem.observations
        )
    a, b = leverages
    # For random patterns the two raise a + b to (a + b) / (1 - a - b); for orthogonal ones, not.
    crowding = min(problem.pilots.crowding * L / N, 1)
    crowding = crowding if problem.sounding is None or problem.sounding.is_even else 1
    coupling = 1 + crowding * 2 * a * b / (a + b) / at_least(1 - a - b, 0.01)
    return Linearised(sum(errors) * coupling, power, coupling, a + b, colour(g), colour(h))
