"""The signal model Y_l = D + G diag(Φ_l) H + W_l.

Inside the package both channels have one row per element: g = Gᵀ is (..., N, M) and h = H is
(..., N, K). That makes them mirror images, so one function serves either.
"""

import math

import torch
from torch import Tensor

CASCADE_ENTRIES = 2**20


def cascade(g: Tensor, h: Tensor) -> Tensor:
    """The cascaded channel (..., N, M, K), with entries g[n, m] h[n, k]."""
    return g.unsqueeze(-1) * h.unsqueeze(-2)


def mix(matrix: Tensor, blocks: Tensor) -> Tensor:
    """Σ_j matrix[i, j] blocks[j]: (I, J) and (..., J, M, K) give (..., I, M, K)."""
    flat = blocks.flatten(-2)
    # With a 2-D left operand, `matmul` would transpose and copy the larger right one.
    return (matrix.expand(*flat.shape[:-2], -1, -1) @ flat).unflatten(-1, blocks.shape[-2:])


def reflect(g: Tensor, h: Tensor, Phi: Tensor) -> Tensor:
    """The noiseless blocks G diag(Φ_l) H, of shape (..., L, M, K)."""
    if g.ndim < 4 or g.shape[:-2] != h.shape[:-2]:
        return mix(Phi, cascade(g, h))
    if len(Phi) <= g.shape[-1] // 2:  # so few Φ_l H are less to write than the cascaded channel
        return torch.stack([g.mT @ (row.unsqueeze(1) * h) for row in Phi], -3)
    # The cascaded channels of a band or a sequence are never held all at once.
    step = max(1, CASCADE_ENTRIES // (g.shape[-2] * g.shape[-1] * h.shape[-1]))
    parts = zip(g.flatten(0, -3).split(step), h.flatten(0, -3).split(step), strict=True)
    return torch.cat([mix(Phi, cascade(*part)) for part in parts]).unflatten(0, g.shape[:-2])


def contract(blocks: Tensor, h: Tensor) -> Tensor:
    """Σ_k blocks[n, m, k] h*[n, k]: (..., N, M, K) and (..., N, K) give (..., N, M)."""
    # A row times a matrix takes a fifth of the time of a matrix times a column in batched BLAS.
    return (h.conj().unsqueeze(-2) @ blocks.mT).squeeze(-2)


def unknowns(N: int, M: int, K: int) -> int:
    """The complex numbers that fix the cascaded channel: each element's scale is free."""
    return N * (M + K - 1)


def without_constant(x: Tensor) -> Tensor:
    """Drop from (..., L, J) what is common to its L rows, leaving (..., L - 1, J).

    These are the last L - 1 rows of the Householder reflection that sends the all-ones vector to
    the first axis. They are orthonormal, so white noise stays white, and they cancel a direct link.
    """
    root = math.sqrt(x.shape[-2])
    return x[..., 1:, :] - (x.sum(-2, keepdim=True) / root + x[..., :1, :]) / (root + 1)


def unitary_pilots(K: int, T: int) -> Tensor:
    """The first K rows of the unitary T-point DFT: X is (K, T) and X Xᴴ = I."""
    if T < K:
        raise ValueError(f"{K} users need pilots of length {K} or more, not {T}.")
    return torch.fft.fft(torch.eye(T, dtype=torch.complex128), norm="ortho")[:K]
