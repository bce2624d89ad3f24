"""One factor's linear system, (C ∘ h* hᵀ + diag(ridge)) g = rhs, in the form that costs least.

Written for g given h; the same functions give h from g. The exact form factorises the matrix. The
other two take the same conjugate-gradient steps, on that matrix or through Φ without it.
"""

from collections.abc import Callable
from enum import Enum

import torch
from torch import Tensor

from unfolded_uamp.network.problem import Pilots, Problem
from unfolded_uamp.system.signal import contract, mix, reflect
from unfolded_uamp.system.tensors import TINY, add_diagonal, energy, real_inner

SMALL_SURFACE = 512
"""Up to this N an N x N matrix takes 2 MB, and exact solves repay their cost in fewer layers."""
LARGEST_GRAM = 6144
"""Up to this N, the halves of C and of the system's matrix together take about 300 MB."""
LAYERS = 6
"""Those of a usual run, which share the cost of C."""
STEPS = 2
"""Of conjugate gradients in a layer, which starts where the last one ended."""
LEAST_GAIN = 1e-3


class Form(Enum):
    EXACT = "exact"
    GRAM = "Gram-iterative"
    MATRIX_FREE = "matrix-free"


def layer_cost(form: Form, N: int, M: int, K: int, L: int) -> float:
    """The complex multiply-adds of a layer's two solves."""
    if form is Form.MATRIX_FREE:
        return 10 * N * L * M * K
    if form is Form.GRAM:
        return N * N * (3 * (M + K) + L / 2 / LAYERS)
    return N * N * (2 * N / 3 + 4 * (M + K))


def form_of(problem: Problem) -> Form:
    """Exact solves need several times fewer layers on a line of sight or with few slots.

    So they are taken wherever they beat the matrix-free form, in no more memory than Q has.
    """
    N, M, K, L = problem.sizes
    if problem.matrix_free:
        return Form.MATRIX_FREE
    if N <= SMALL_SURFACE:
        return Form.EXACT
    exact, gram, free = (layer_cost(form, N, M, K, L) for form in Form)
    if N <= M * K and exact <= free:
        return Form.EXACT
    return Form.GRAM if N <= LARGEST_GRAM and gram < free else Form.MATRIX_FREE


def prefers_gram(problem: Problem) -> bool:
    """Whether the solves are exact."""
    return form_of(problem) is Form.EXACT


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


def _inner(a: Tensor, b: Tensor) -> Tensor:
    """(B, 1, M): the columns are independent systems."""
    return (a.conj() * b).real.sum(1, keepdim=True)


class _ThroughPhi:
    """A = C ∘ h* hᵀ, at a cost and memory linear in N."""

    def __init__(self, pilots: Pilots, h: Tensor) -> None:
        self.Phi, self.h = pilots.Phi, h

    def half(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """What `finish` needs of x (B, N, M), and (B, 1, M) xᴴ A x. That is half of the work."""
        reflected = reflect(x, self.h, self.Phi)
        return reflected, energy(reflected).sum(1, keepdim=True)

    def finish(self, x: Tensor, half: Tensor) -> Tensor:
        """A x."""
        return contract(mix(self.Phi.mH, half), self.h)


class _InStrips:
    """The same A = T + Tᴴ, where T is held in the strips of `Pilots.gram_strips`."""

    def __init__(self, pilots: Pilots, h: Tensor) -> None:
        self.strips = []
        for C in pilots.gram_strips:
            rows, own = len(C), h[:, -C.shape[1] :]
            strip = (own[:, :rows].conj() @ own.mT).mul_(C)
            strip[..., :rows].mul_(0.5)
            self.strips.append(strip)

    def half(self, x: Tensor) -> tuple[Tensor, Tensor]:
        upper = torch.cat([strip @ x[:, -strip.shape[2] :] for strip in self.strips], 1)
        return upper, 2 * _inner(x, upper)

    def finish(self, x: Tensor, half: Tensor) -> Tensor:
        lower = torch.zeros_like(x)
        parts = x.conj().resolve_conj().split(self.strips[0].shape[1], 1)
        for strip, part in zip(self.strips, parts, strict=True):
            lower[:, -strip.shape[2] :] += strip.mT @ part
        return half + lower.conj()


def solve_iteratively(
    problem: Problem, h: Tensor, ridge: Tensor, rhs: Tensor, g: Tensor, steps: int = STEPS
) -> tuple[Tensor, Tensor]:
    """Preconditioned conjugate-gradient steps from g. Past `STEPS`, they end once they gain little.

    Returns the new g and, with A the system's matrix, 2 Re gᴴ rhs - gᴴ A g of shape (B,).
    """
    matrix = (_InStrips if form_of(problem) is Form.GRAM else _ThroughPhi)(problem.pilots, h)
    precondition, ridge = _preconditioner(problem.pilots, h, ridge), ridge.unsqueeze(-1)
    residual = rhs - matrix.finish(g, matrix.half(g)[0]) - ridge * g
    gain = real_inner(g, rhs + residual, 2)
    direction = precondition(residual)
    size = _inner(residual, direction)
    for step in range(1, steps + 1):
        half, curvature = matrix.half(direction)
        curvature = curvature + _inner(direction, ridge * direction)
        length = _inner(residual, direction) / (curvature + TINY)
        g = g + length * direction
        gained = (length.square() * curvature).sum((1, 2))
        gain = gain + gained
        if step > STEPS and (gained < LEAST_GAIN * gain).all():
            break
        if step < steps:
            residual = residual - length * (matrix.finish(direction, half) + ridge * direction)
            preconditioned = precondition(residual)
            older, size = size, _inner(residual, preconditioned)
            direction = preconditioned + size / (older.abs() + TINY) * direction
    return g, gain
