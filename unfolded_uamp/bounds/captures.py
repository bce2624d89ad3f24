"""The errors of S captures that share g, when the Fisher matrix's users are all of theirs."""

import torch
from torch import Tensor

from unfolded_uamp.bounds.fisher import Fisher
from unfolded_uamp.system.tensors import TINY, abs2, energy

GROUP_ENTRIES = 2**20


class Captures:
    """Errors are (..., S, 3), with the last axis as in `Fisher.errors`."""

    def __init__(self, fisher: Fisher, S: int) -> None:
        self.fisher, self.S = fisher, S
        self.inverse = torch.linalg.inv_ex(fisher.h_block).inverse

    def given_g(self) -> Tensor:
        """What noise alone does: each user errs by CN(0, (C ∘ g* gᵀ)⁻¹)."""
        fisher, variance = self.fisher, self.inverse.diagonal().real
        K = fisher.h.shape[1] // self.S
        parts = (
            K * variance * energy(fisher.g),
            0 * variance,
            (K - 1) * variance * fisher.weights[1],
        )
        return torch.stack(parts, -1).sum(0).repeat(self.S, 1)

    def _following(self, a: Tensor) -> Tensor:
        fisher, g = self.fisher, self.fisher.g
        along = torch.linalg.vecdot(g, a) / (energy(g) + TINY)
        a = a - along.unsqueeze(-1) * g  # the rest only shifts each element's free scale
        b = -self.inverse @ (fisher.C * (g.conj() @ a.mT)) @ fisher.h
        b, h = (users.unflatten(-1, (self.S, -1)) for users in (b, fisher.h))  # (..., N, S, K)
        of_a, of_b, size = energy(a).unsqueeze(-1), energy(b), energy(h)
        across = of_b - abs2(torch.linalg.vecdot(h, b)) / (size + TINY)
        weights = [torch.as_tensor(weight).view(-1, 1) for weight in fisher.weights]
        cascaded = of_a * size + energy(g).unsqueeze(-1) * of_b
        parts = cascaded, (weights[0] * of_a).expand_as(of_b), weights[1] * across.clamp_min(0)
        return torch.stack([part.sum(-2) for part in parts], -1)

    def errors(self, x: Tensor) -> Tensor:
        """What the perturbations of g in x (P, N, M + any) cause, once h has followed them."""
        a = self.fisher.split(x)[0].to(self.fisher.g.dtype)
        group = max(1, GROUP_ENTRIES // self.fisher.h.numel())
        return torch.cat([self._following(part) for part in a.split(group)])
