"""One factor's linear system, (C ∘ h* hᵀ + diag(ridge)) g = rhs, solved exactly or matrix-free.

Written for g given h; the same functions give h from g.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from unfolded_uamp.network.problem import Pilots, Problem
from unfolded_uamp.system.signal import contract, mix, reflect
from unfolded_uamp.system.tensors import TINY, add_diagonal, energy, real_inner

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
    return torch.bmm(h, h.mH).mT * pilots.gram  # column-major, as LAPACK takes it


def solve_gram(pilots: Pilots, h: Tensor, ridge: Tensor, rhs: Tensor) -> Tensor:
    """The exact solution (B, N, M), for h (B, N, K) and ridge (B, N)."""
    factor = torch.linalg.cholesky_ex(add_diagonal(normal_matrix(pilots, h), ridge), upper=True).L
    return torch.cholesky_solve(rhs, factor, upper=True).contiguous()


def _preconditioner(pilots: Pilots, h: Tensor, ridge: Tensor) -> Callable[[Tensor], Tensor]:
    """The inverse of the system's diagonal plus the whole part of Φ's strongest direction.

    On/off patterns have one direction, their mean, that is N times as strong as the others.
    """
    _, Psi, psi = pilots.transform
    strongest = Psi.index_select(0, psi.argmax().view(1)).mT  # (N, 1)
    W = (strongest * h).conj()  # that direction adds W Wᴴ to the matrix
    others = (pilots.exposure - energy(strongest)).clamp_min(0)
    diagonal = (others * energy(h) + ridge).unsqueeze(-1)
    scaled = W / diagonal
    core = torch.linalg.inv_ex(add_diagonal(W.mH @ scaled, 1.0)).inverse  # Woodbury, (B, K, K)
    return lambda x: x / diagonal - scaled @ (core @ (scaled.mH @ x))


def solve_matrix_free(
    pilots: Pilots, h: Tensor, ridge: Tensor, rhs: Tensor, g: Tensor, steps: int = 2
) -> tuple[Tensor, Tensor]:
    """Preconditioned conjugate-gradient steps from g, at a cost linear in N.

    Returns the new g and, with A the system's matrix, 2 Re gᴴ rhs - gᴴ A g of shape (B,).
    """
    precondition = _preconditioner(pilots, h, ridge)
    Phi, ridge = pilots.Phi, ridge.unsqueeze(-1)

    def times_matrix(x: Tensor, reflected: Tensor) -> Tensor:
        return contract(mix(Phi.mH, reflected), h) + ridge * x

    def inner(a: Tensor, b: Tensor) -> Tensor:
        """(B, 1, M): the columns are independent systems."""
        return (a.conj() * b).real.sum(1, keepdim=True)

    residual = rhs - times_matrix(g, reflect(g, h, Phi))
    gain = real_inner(g, rhs + residual, 2)
    direction = precondition(residual)
    size = inner(residual, direction)
    for step in range(1, steps + 1):
        reflected = reflect(direction, h, Phi)
        curvature = energy(reflected).sum(1, keepdim=True) + inner(direction, ridge * direction)
        length = inner(residual, direction) / (curvature + TINY)
        g = g + length * direction
        gain = gain + (length.square() * curvature).sum((1, 2))
        if step < steps:
            residual = residual - length * times_matrix(direction, reflected)
            preconditioned = precondition(residual)
            older, size = size, inner(residual, preconditioned)
            direction = preconditioned + size / (older.abs() + TINY) * direction
    return g, gain
