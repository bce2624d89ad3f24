"""Few delays without few angles: filter Y across the subcarriers, then solve each of them.

Every one of a capture's L M K samples sees the same few delays, so across the subcarriers the
signal lies in a small subspace. It is learnt from their covariance, whatever the offsets are.
What the subcarriers give is then refitted on the fewer delays of G and of H; see `taps`.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from unfolded_uamp.network.noise import MOST_FITTED
from unfolded_uamp.network.problem import Problem
from unfolded_uamp.solver.models.wideband.sounded import (
    filled,
    has_gaps,
    holding,
    is_alike,
    samples,
)
from unfolded_uamp.solver.models.wideband.spectrum import spectrum
from unfolded_uamp.solver.models.wideband.subcarriers import (
    Narrowband,
    one_by_one,
    solve_subcarriers,
)
from unfolded_uamp.solver.models.wideband.taps import fit_taps
from unfolded_uamp.solver.run.outcome import Outcome
from unfolded_uamp.solver.run.progress import Progress, part_of
from unfolded_uamp.system.tensors import TINY, energy

NOISE_ERRORS = 3.0
"""Standard errors by which one subcarrier's noise estimate may fall short by chance."""
USABLE_NMSE = 0.5
"""Estimates worse than this do not show their scales."""


def delay_dimensions(problem: Problem) -> Tensor:
    """(B,) how many of its F dimensions a wideband capture fills above the noise.

    It is F where nothing stands out, since every subcarrier may then have a channel of its own.
    """
    F, columns = problem.Y.shape[1], problem.Y[0, 0].numel()
    count = spectrum(problem.Y.flatten(2)).weight.sum(1)
    return torch.where(count < 0.5, F, count * (1 + (F - count) / columns)).clamp(1, F)


def _noise(problem: Problem, solve: Narrowband, load: float, floor: Tensor) -> Tensor:
    """(B, 1) the floor, unless one subcarrier's own fit shows that some of it is signal."""
    B, F = problem.Y.shape[:2]
    typical = energy(problem.Y, 3).argsort(1)[:, F // 2]
    places = typical + F * torch.arange(B, device=typical.device)
    spare = max(problem.observations * (1 - load), 1)
    noise = solve_subcarriers(problem, solve, places)[0].noise_variance.unsqueeze(1)
    return torch.where(noise * (1 + NOISE_ERRORS / math.sqrt(spare)) < floor, noise, floor)


def _filtered(
    problem: Problem, solve: Narrowband, load: float, progress: Progress | None
) -> tuple[Outcome, Tensor, Tensor]:
    """The outcome, and (B,) the dimensions that it kept and the share of the noise it fitted."""
    X, load = samples(problem), min(load, 1)
    vectors, power, floor, weight = spectrum(X)
    noise = _noise(problem, solve, load, floor)
    signal = weight + (1 - weight) * (1 - noise / floor)  # its share of each component
    # Wiener's gain. Signal that is dropped is lost, but noise that is kept counts only by `load`.
    gain = signal / (signal + load * (1 - signal) + TINY)
    matrix = vectors * gain.unsqueeze(1) @ vectors.mH
    filtered = matrix @ X if matrix.shape[1] == X.shape[1] else X @ matrix
    outcome = one_by_one(holding(problem, filtered), solve, progress)

    (F, columns), kept = X.shape[1:], gain.sum(1)
    learnt = kept * (F - kept) / columns  # the filter is fitted too, and takes up noise as signal
    lost = ((1 - gain).square() * signal * power).sum(1) + learnt * noise[:, 0] * len(power.mT) / F
    # Where nothing stands out of the noise, all of the channel is lost.
    lost, dimensions = (lost + TINY) / ((signal * power).sum(1) + TINY), kept + learnt
    fitted = (1 - outcome.residual / (outcome.noise_variance + TINY)).clamp(0, 1)
    fitted = (fitted * kept + learnt) / F
    outcome = outcome._replace(
        noise_variance=noise[:, 0] * (problem.scale > 0),
        residual=problem.residual(outcome.g, outcome.h),
        expected_nmse=(outcome.expected_nmse + lost).clamp_max(1),
    )
    return outcome, dimensions, fitted


def _with_gaps(
    problem: Problem, solve: Narrowband, load: float, progress: Progress | None
) -> Outcome:
    """Some of what the interpolation takes for noise may be paths too late for the gaps.

    That part is put back where it was observed, and is missing in the gaps.
    """
    (whole, added), given = filled(problem), problem.sounding
    assert given is not None and whole.sounding is not None
    seen = given.precision > 0
    rest = seen * (given.Y - whole.sounding.Y)
    floor = given.power(rest).unsqueeze(1) + TINY
    signal = 1 - _noise(problem, solve, min(load, 1), floor) / floor
    Y = whole.sounding.Y + signal.view(-1, 1, 1, 1, 1) * rest
    outcome = one_by_one(replace(whole, sounding=whole.sounding.holding(Y)), solve, progress)
    gaps = 1 - seen.to(floor.dtype).mean((1, 2, 3, 4))
    residual = problem.residual(outcome.g, outcome.h)
    expected = (outcome.expected_nmse + added + gaps * (signal * floor)[:, 0]).clamp_max(1)
    return outcome._replace(noise_variance=residual, residual=residual, expected_nmse=expected)


def across_band(
    problem: Problem, solve: Narrowband, load: float, progress: Progress | None = None
) -> Outcome:
    """`solve` on the filtered subcarriers. `load` is the share of their noise that it fits."""
    if problem.sounding is not None and has_gaps(problem.sounding):
        return _with_gaps(problem, solve, load, progress)
    if problem.Y.shape[1] == 1 or not (problem.sounding is None or is_alike(problem.sounding)):
        return one_by_one(problem, solve, progress)
    return _filtered(problem, solve, load, progress)[0]


def _on_taps(problem: Problem, outcome: Outcome, dimensions: Tensor, fitted: Tensor) -> Outcome:
    """Each capture's fit on the taps of G and H, where Mallows' C_p prefers it."""
    g, h, noise, residual, *_, expected = outcome
    load = min(problem.load, MOST_FITTED)
    for b in ((expected < USABLE_NMSE) & (dimensions > 1)).nonzero()[:, 0].tolist():
        error = max(float(expected[b]), problem.rounding)
        fit = fit_taps(
            problem.pilots, problem.Y[b], g[b], h[b], noise[b], error, float(dimensions[b])
        )
        if fit is None:
            continue
        saved = (residual[b] - fit.residual) / noise[b] + 2 * (fitted[b] - fit.fitted)
        if saved > 0:
            g[b], h[b], residual[b] = fit.g, fit.h, fit.residual
            # An error grows with the load as load / (1 - load).
            ratio = ((fitted[b] - saved).clamp_min(fit.fitted) / fitted[b]).clamp_max(1)
            expected[b] *= ratio * (1 - load) / (1 - ratio * load)
    return outcome


def on_shared_delays(problem: Problem, solve: Narrowband, progress: Progress | None) -> Outcome:
    """`solve` for a wideband problem: g is (B, F, N, M) and h is (B, F, N, K)."""
    if problem.Y.shape[1] == 1 or problem.sounding is not None:
        return across_band(problem, solve, problem.load, progress)
    return _on_taps(problem, *_filtered(problem, solve, problem.load, part_of(progress, 0, 0.7)))
