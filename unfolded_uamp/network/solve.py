"""One factor's linear system, (C ∘ h* hᵀ + diag(ridge)) g = rhs, solved exactly or matrix-free.

Written for g given h; the same functions give h from g.
"""

import torch
from torch import Tensor

from unfolded_uamp.network.problem import Pilots, Problem
from unfolded_uamp.system.signal import contract, mix, reflect
from unfolded_uamp.system.tensors import TINY, abs2, add_diagonal, energy, real_inner

SMALL_SURFACE = 512
"""Up to this N an N x N matrix takes 2 MB, and exact solves repay their cost in fewer layers."""
MATRIX_FREE_PRODUCTS = 5
"""Products with Φ in `solve_matrix_free`."""


def prefers_gram(problem: Problem) -> bool:
    """Whether the N x N form takes fewer operations, and no more memory than Q does."""
    N, M, K, L = problem.sizes
    gram = N**3 / 3 + 2 * N**2 * (M + K)
    cheaper = N <= M * K and gram <= MATRIX_FREE_PRODUCTS * N * L * M * K
    return (N <= SMALL_SURFACE or cheaper) and not problem.matrix_free


def normal_matrix(pilots: Pilots, h: Tensor) -> Tensor:
    """(B, N, N) C ∘ h* hᵀ."""
    return (h @ h.mH).mT * pilots.gram  # column-major, as LAPACK takes it


def solve_gram(pilots: Pilots, h: Tensor, ridge: Tensor, rhs: Tensor) -> Tensor:
    """The exact solution (B, N, M), for h (B, N, K) and ridge (B, N)."""
    factor = torch.linalg.cholesky_ex(add_diagonal(normal_matrix(pilots, h), ridge), upper=True).L
    return torch.cholesky_solve(rhs, factor, upper=True).contiguous()


def solve_matrix_free(
    pilots: Pilots, h: Tensor, ridge: Tensor, rhs: Tensor, g: Tensor
) -> tuple[Tensor, Tensor]:
    """Two Jacobi-preconditioned conjugate-gradient steps from g, at a cost linear in N.

    Returns the new g and, with A the system's matrix, 2 Re gᴴ rhs - gᴴ A g of shape (B,).
    """
    Phi, ridge = pilots.Phi, ridge.unsqueeze(-1)
    diagonal = (pilots.exposure * energy(h)).unsqueeze(-1) + ridge

    def times_matrix(x: Tensor, reflected: Tensor) -> Tensor:
        return contract(mix(Phi.mH, reflected), h) + ridge * x

    residual = rhs - times_matrix(g, reflect(g, h, Phi))
    gain = real_inner(g, rhs + residual, 2)
    direction = residual / diagonal
    size = (abs2(residual) / diagonal).sum(1, keepdim=True)  # (B, 1, M): columns are independent
    for last in (False, True):
        reflected = reflect(direction, h, Phi)
        curvature = energy(reflected).sum(1) + (ridge * abs2(direction)).sum(1)
        length = size / (curvature.unsqueeze(1) + TINY)
        g = g + length * direction
        gain = gain + (length * size).sum((1, 2))
        if not last:
            residual = residual - length * times_matrix(direction, reflected)
            older, size = size, (abs2(residual) / diagonal).sum(1, keepdim=True)
            direction = residual / diagonal + size / (older + TINY) * direction
    return g, gain
