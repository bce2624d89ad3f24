"""The Fisher matrix of one trial, times the noise variance: A = JᴴJ.

J maps a perturbation x = (a, b) of (g, h), stored side by side as (..., N, M + K), to the change
of the noiseless capture. Each element's free scale, (g_n, -h_n), lies in A's null space.
"""

from functools import cached_property

import torch
from torch import Tensor

from unfolded_uamp.system.signal import cascade, contract, mix
from unfolded_uamp.system.tensors import TINY, add_diagonal, energy

PASSES = 32
"""The passes over a tensor that go with a product cost about as much as this many terms of it."""


class Fisher:
    """`weights` (N,) say how much each element's error counts in g and in h."""

    def __init__(
        self, g: Tensor, h: Tensor, Phi: Tensor, weights: tuple[Tensor | float, ...] = (1.0, 1.0)
    ) -> None:
        self.g, self.h, self.Phi = g, h, Phi  # (N, M), (N, K), (L, N)
        self.weights = weights
        (L, N), M, K = Phi.shape, g.shape[1], h.shape[1]
        self.through_capture = (L + PASSES) * M * K < 2 * N * (M + K + PASSES)
        self.C = Phi.mH @ Phi
        self.g_block = self.C * (h.conj() @ h.T)
        self.h_block = self.C * (g.conj() @ g.T)

    def to(self, dtype: torch.dtype) -> "Fisher":
        return Fisher(self.g.to(dtype), self.h.to(dtype), self.Phi.to(dtype), self.weights)

    def split(self, x: Tensor) -> tuple[Tensor, Tensor]:
        M = self.g.shape[1]
        return x[..., :M], x[..., M:]

    def times(self, x: Tensor) -> Tensor:
        """A x, in O(N² (M + K)) or through J in O(N L M K), whichever is less."""
        a, b = self.split(x)
        if self.through_capture:
            return self.adjoint(mix(self.Phi, cascade(a, self.h) + cascade(self.g, b)))
        top = self.g_block @ a + (self.h.conj() @ b.mT).mul_(self.C) @ self.g
        bottom = self.h_block @ b + (self.g.conj() @ a.mT).mul_(self.C) @ self.h
        return torch.cat([top, bottom], -1)

    def adjoint(self, W: Tensor) -> Tensor:
        """Jᴴ W for blocks W (..., L, M, K)."""
        Q = mix(self.Phi.mH, W)
        return torch.cat([contract(Q, self.h), contract(Q.mT, self.g)], -1)

    @cached_property
    def block_inverses(self) -> list[Tensor]:
        blocks, guard = (
            (self.g_block, self.h_block),
            max(1e-11, 100 * torch.finfo(self.g.dtype).eps),
        )
        guarded = (add_diagonal(b.clone(), guard * b.diagonal().real + TINY) for b in blocks)
        return [torch.linalg.inv_ex(block).inverse for block in guarded]

    def precondition(self, x: Tensor) -> Tensor:
        """x through the inverses of A's two diagonal blocks."""
        parts = zip(self.block_inverses, self.split(x), strict=True)
        return torch.cat([inverse @ part for inverse, part in parts], -1)

    def dense(self) -> Tensor:
        """A itself, (N (M + K), N (M + K))."""
        (N, M), K = self.g.shape, self.h.shape[1]
        A = self.g.new_zeros(N, M + K, N, M + K)
        A[:, :M, :, :M].diagonal(dim1=1, dim2=3).copy_(self.g_block.unsqueeze(-1))
        A[:, M:, :, M:].diagonal(dim1=1, dim2=3).copy_(self.h_block.unsqueeze(-1))
        cross = torch.einsum("nj,jm,nk->nmjk", self.C, self.g, self.h.conj())
        A[:, :M, :, M:], A[:, M:, :, :M] = cross, cross.permute(2, 3, 0, 1).conj()
        return A.view(N * (M + K), -1)

    def errors(self, x: Tensor) -> Tensor:
        """(..., 3) the squared error that x causes in the cascaded channel, in g and in h.

        For g and h that is the part across the true vector, which a fitted scale cannot remove.
        """
        along, across = [], []
        for part, truth in zip(
            self.split(x), (self.g.to(x.dtype), self.h.to(x.dtype)), strict=True
        ):
            along.append(torch.linalg.vecdot(truth, part) / (energy(truth) + TINY))
            across.append(energy(part - along[-1].unsqueeze(-1) * truth))
        g_size, h_size = energy(self.g), energy(self.h)
        shared = (along[0] + along[1]).abs().square() * g_size * h_size
        cascaded = across[0] * h_size + across[1] * g_size + shared
        weighted = (weight * part for weight, part in zip(self.weights, across, strict=True))
        return torch.stack([cascaded, *weighted], -1).sum(-2)
