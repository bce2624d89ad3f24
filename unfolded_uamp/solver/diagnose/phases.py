"""Whether Φ is not what the surface did: read wrongly, or without the direct link."""

from typing import Any

import torch
from torch import Tensor

from unfolded_uamp.network.problem import Problem
from unfolded_uamp.network.scalars import (
    Scalar,
    any_trial,
    at_least,
    per_trial,
    total_energy,
)
from unfolded_uamp.solver.diagnose.causes import Cause
from unfolded_uamp.solver.diagnose.sample import Sample
from unfolded_uamp.solver.run.outcome import Outcome
from unfolded_uamp.system.tensors import TINY, energy, real_inner

SLOTS = 96
"""The most slots whose covariance is read."""
LEAST_MISFIT, GROSS_MISFIT = 0.1, 0.3
"""A wrong Φ leaves a noise estimate, or an expected NMSE, above these."""
CLEAR, LEAD = 4.5, 3.0
"""In standard errors: how well another reading of Φ must fit, and by how much it must win."""


def has_direct_link(problem: Problem, rest: Tensor, noise: Scalar, expected: Scalar) -> Any:
    """Whether the residual has a part that is the same in every slot."""
    _, L, J = rest.shape
    ratio = total_energy(rest.sum(1)) / (L * J * noise) / (2 + 6 / J**0.5 + 10 / J)
    if not any_trial(ratio > 1):
        return False
    # On/off patterns gather there whatever the estimate left out, as a prior may by design.
    gain = max(float(energy(problem.pilots.Phi.sum(0))) / L - 1, 0)
    return ratio > 1 + gain * (expected if problem.surface is None else 1)


def _off_diagonal(matrix: Tensor) -> Tensor:
    """Less the mean of those entries, which on/off patterns have in any order."""
    n = matrix.shape[-1]
    mask = 1 - torch.eye(n, dtype=matrix.real.dtype, device=matrix.device)
    return (matrix - (matrix * mask).sum((-2, -1), keepdim=True) / (n * n - n)) * mask


def _readings(problem: Problem, Y: Tensor) -> tuple[Tensor, Tensor]:
    """(B, 5) the cosine between Y's covariance across the slots and that which Φ predicts.

    Φ is read as given, conjugated, one slot late, one slot early and transposed. The second
    result (B,) is the cosine that a capture without noise would have under the right Φ.
    """
    Phi, n = problem.pilots.Phi, Y.shape[1]
    W, Y = Phi[:n] @ Phi[:n].mH, Y[:, 1:-1]
    given = W[1:-1, 1:-1]
    columns = Phi.mT[1 : n - 1]
    transposed = columns @ columns.mH if problem.pilots.L == problem.pilots.N else given
    predicted = _off_diagonal(
        torch.stack([given, given.conj(), W[:-2, :-2], W[2:, 2:], transposed])
    )
    seen = _off_diagonal(Y @ Y.mH).unsqueeze(1)
    # Orthogonal configurations predict nothing, in any reading.
    sizes = energy(seen, 2) * (energy(predicted, 2) + 1e-4 * n)
    roots = (sizes + TINY).sqrt()
    due = energy(Y, 2) / (n - 2) * energy(predicted[0], 2) / roots[:, 0]
    return real_inner(seen, predicted, 2) / roots, due.clamp_max(1)


def structure(rest: Tensor) -> Tensor:
    """(B,) the correlation between the rows of (B, I, J), in energy: about 1 for white noise."""
    _, rows, columns = rest.shape
    covariance = rest @ rest.mH
    own = covariance.diagonal(dim1=1, dim2=2).real
    shared = energy(covariance, 2) - own.square().sum(1)
    return columns * shared / (own.sum(1).square() - own.square().sum(1) + TINY) * (rows > 1)


def wrong_phases(problem: Problem, outcome: Outcome, sample: Sample, fitted: Tensor) -> Tensor:
    """(B,) the `Cause`, for captures of at least five slots."""
    Y, rest = sample.Y[:, :SLOTS], sample.rest
    n = Y.shape[1]
    cosines, due = _readings(problem, Y)
    best, reading = ((n - 2) * cosines[:, 1:]).max(1)
    named = (best > CLEAR) & (best > (n - 2) * cosines[:, 0] + LEAD)
    causes = reading.new_tensor([Cause.CONJUGATED, *[Cause.SLOT_OFF] * 2, Cause.TRANSPOSED])

    # What the fit took out of white noise leaves some structure too.
    across_slots = structure(rest[:, :SLOTS]) > 1.5 + 8 / n + fitted**2 * Y.shape[2] / n
    unexplained = across_slots & ((n - 2) * due > CLEAR) & (cosines[:, 0] < due / 4)
    if problem.surface is None:  # this alone sees a wrong Φ whose configurations are orthogonal
        by_antenna = sample.by_antenna(rest)
        chance = 2 + 8 / sample.antennas + 2 * by_antenna.shape[2] * fitted**2
        unexplained |= (structure(by_antenna) > chance) & (outcome.expected_nmse < GROSS_MISFIT)
    unexplained &= outcome.noise_variance > GROSS_MISFIT
    return torch.where(named, causes[reading], unexplained * int(Cause.UNEXPLAINED))


def has_odd_end(sample: Sample) -> Any:
    """Whether only the first or the last slot does not fit, as with rows of a DFT one slot off."""
    (_, L, J), slots = sample.rest.shape, sample.slots
    end = at_least(per_trial(slots[:, 0]), per_trial(slots[:, -1]))
    is_large = (end > LEAST_MISFIT * J) & (L > 4)
    return any_trial(is_large) and is_large & (end > (10 + 40 / J) * per_trial(slots.median(1)[0]))
