"""The Gaussian posterior of one factor's columns, which share a likelihood but not a prior."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_uamp.network.priors import Prior
from unfolded_uamp.system.geometry import Grid
from unfolded_uamp.system.tensors import TINY, add_diagonal, energy, real_inner

MATRIX_BYTES = 2**26
"""Columns are taken in groups whose N x N matrices fill at most this much."""


class Posterior(NamedTuple):
    mean: Tensor  # (B, N, J)
    covariance: Tensor  # (B, N, N) summed over the columns
    freedom: Tensor  # (B,) the unknowns that the capture fixed, not the prior
    evidence: Tensor  # what the prior's update needs


def invert(matrix: Tensor) -> Tensor:
    """The inverse of a positive definite matrix."""
    if matrix.requires_grad:  # slower forwards, but its gradient is only two products
        return torch.linalg.inv_ex(matrix).inverse
    # The guard keeps a failed factorisation from raising; its result is then reported as diverged.
    return torch.cholesky_inverse(add_diagonal(torch.linalg.cholesky_ex(matrix).L, TINY))


def observe(precision: Tensor, rhs: Tensor) -> tuple[Tensor, Tensor]:
    """Restate a likelihood as z = x + CN(0, E): returns z (B, N, J) and E (B, N, N)."""
    # With few configurations the precision is singular. This ridge is far weaker than any prior.
    level = precision.diagonal(dim1=1, dim2=2).real.mean(-1, keepdim=True)
    E = invert(add_diagonal(precision, 1e-6 * level + 1e-4))
    return E @ rhs, E


def _posterior(z: Tensor, E: Tensor, u: Tensor, T_sum: Tensor, evidence: Tensor) -> Posterior:
    N, J = z.shape[1:]
    covariance = J * E - E @ T_sum @ E
    return Posterior(z - E @ u, covariance, J * N - real_inner(E, T_sum, 2), evidence)


def structured_posterior(
    z: Tensor, E: Tensor, prior: Prior, memory: Tensor, surface: Grid
) -> Posterior:
    """Each column of z under its own covariance from `prior`."""
    group = max(1, MATRIX_BYTES // (E.numel() * E.element_size()))
    T_sum, us, evidence = torch.zeros_like(E), [], []
    for columns, part in zip(z.mT.split(group, 1), memory.split(group, 1), strict=True):
        T = invert(prior.covariance(part, surface) + E.unsqueeze(1))  # (B, J, N, N)
        u = (columns.unsqueeze(2) @ T.mT).squeeze(2)  # (B, J, N)
        T_sum = T_sum + T.sum(1)
        us.append(u)
        evidence.append(prior.measure(u, T, surface))
    return _posterior(z, E, torch.cat(us, 1).mT, T_sum, torch.cat(evidence, 1))


def white_posterior(z: Tensor, E: Tensor, power: Tensor) -> Posterior:
    """All columns of z under CN(0, power I); the evidence (B, 1) is the factor to update it by."""
    T = invert(add_diagonal(E.clone(), power))
    u, T_sum = T @ z, z.shape[2] * T
    ratio = energy(u, 2) / T_sum.diagonal(dim1=1, dim2=2).real.sum(-1)
    return _posterior(z, E, u, T_sum, (ratio.unsqueeze(-1) + TINY).sqrt().clamp(0.3, 3))
