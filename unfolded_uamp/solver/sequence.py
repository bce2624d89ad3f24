"""S captures that share G are one capture of S K users."""

import torch
from torch import Tensor

from unfolded_uamp.system.tensors import TINY, energy


def stack_users(x: Tensor) -> Tensor:
    """(B, S, ..., K) to (B, ..., S K)."""
    return x.movedim(1, -2).flatten(-2).contiguous()


def unstack_users(x: Tensor, S: int) -> Tensor:
    """(B, ..., S K) to (B, S, ..., K)."""
    return x.unflatten(-1, (S, -1)).movedim(-2, 1)


def expected_per_capture(expected: Tensor, g: Tensor, h: Tensor, S: int) -> Tensor:
    """(B, S) from the whole sequence's expected NMSE (B,), its g and its stacked h.

    The error of G scales with a capture's power. That of H does not, so a weak capture is worse.
    """
    M, users = g.shape[-1], h.shape[-1]
    power = energy(unstack_users(h, S)) * energy(g).unsqueeze(1)
    power = power.flatten(2).sum(-1)
    of_g = (M - 1) / (M - 1 + users)  # G's share of the unknowns
    odds = (expected / (1 - expected + TINY)).unsqueeze(1)
    error = odds * (of_g * power + (1 - of_g) * power.mean(1, keepdim=True))
    return torch.where(power > 0, 1 / (1 + power / error), expected.unsqueeze(1).ceil())
