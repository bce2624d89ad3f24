"""Small operations on complex tensors, with gradients that stay finite at zero."""

import functools

import numpy as np
import torch
from torch import Tensor

TINY = 1e-20
"""Guards divisions of quantities that were scaled to about one."""


def abs2(z: Tensor) -> Tensor:
    """|z|², entry by entry."""
    real, imaginary = z.real, z.imag
    return (real * real).addcmul_(imaginary, imaginary)


def energy(z: Tensor, axes: int = 1) -> Tensor:
    """Σ|z|² over the last `axes` axes."""
    planes = torch.view_as_real(z.resolve_conj()).flatten(-axes - 1)
    return (planes * planes).sum(-1)


def row_energy(z: Tensor) -> Tensor:
    """(..., N, 1) for z (..., N, J)."""
    planes = torch.view_as_real(z.resolve_conj()).flatten(-2)
    return (planes * planes).sum(-1, keepdim=True)


def real_inner(a: Tensor, b: Tensor, axes: int = 1) -> Tensor:
    """Re Σ a* b over the last `axes` axes."""
    planes = torch.view_as_real(a.resolve_conj()) * torch.view_as_real(b.resolve_conj())
    return planes.flatten(-axes - 1).sum(-1)


def unit_rows(z: Tensor) -> Tensor:
    """Each row at unit mean power. A zero row stays zero."""
    return z * (row_energy(z) / z.shape[-1] + TINY).rsqrt()


def add_diagonal(matrix: Tensor, diagonal: Tensor | float) -> Tensor:
    """Add `diagonal` (..., N) to `matrix` (..., N, N) in place."""
    matrix.diagonal(dim1=-2, dim2=-1).add_(diagonal)
    return matrix


def complex_normal(rng: np.random.Generator, *shape: int) -> np.ndarray:
    """Independent CN(0, 1) entries."""
    return rng.standard_normal((*shape, 2)).view(np.complex128)[..., 0] * np.sqrt(0.5)


@functools.lru_cache(maxsize=8)
def _fixed_draw(rows: int, columns: int) -> np.ndarray:
    # NumPy freezes RandomState's stream, so a checkpoint gives the same outputs in every version.
    real, imaginary = np.random.RandomState(0).standard_normal((2, rows, columns))
    return (real + 1j * imaginary) * np.sqrt(0.5)


def fixed_normal(rows: int, columns: int, like: Tensor) -> Tensor:
    """The same CN(0, 1) matrix on every call, with the dtype and device of `like`."""
    return torch.from_numpy(_fixed_draw(rows, columns)).to(like.device, like.dtype, copy=True)
