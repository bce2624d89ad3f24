"""The part of a capture that the tests read, so that they cost less than one layer."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_uamp.network.problem import Problem
from unfolded_uamp.system.signal import cascade
from unfolded_uamp.system.tensors import energy

SIDE, SUBCARRIERS, ENTRIES = 12, 4, 64
"""The most antennas, users and subcarriers that are read. Subcarriers make up for few entries."""


class Sample(NamedTuple):
    """J entries of each slot: by subcarrier, then by user, then by antenna."""

    Y: Tensor  # (B, L, J)
    S: Tensor  # (B, N, J) the cascaded channel
    fit: Tensor  # (B, L, J)
    rest: Tensor  # (B, L, J)
    slots: Tensor  # (B, L) the energy of `rest`
    subcarriers: int
    antennas: int

    def by_antenna(self, x: Tensor) -> Tensor:
        """(B, L, J) to (B, antennas, all else)."""
        return x.reshape(len(x), -1, self.antennas).mT


def take_sample(problem: Problem, g: Tensor, h: Tensor) -> Sample:
    _, M, K, _ = problem.sizes
    m, k = (slice(None, None, math.ceil(size / SIDE)) for size in (M, K))
    Y, F = problem.Y.mT, 1
    if max(M, K) > SIDE:
        Y, g, h = Y[..., k, m], g[..., m], h[..., k]
    if problem.band is None:
        S = cascade(h, g)
    else:
        most = max(SUBCARRIERS, ENTRIES // Y.shape[-2:].numel())
        f = slice(None, None, math.ceil(Y.shape[1] / most))
        Y, S = Y[:, f].transpose(1, 2), cascade(h[:, f], g[:, f]).transpose(1, 2)
        F = Y.shape[2]
    antennas, Y, S = Y.shape[-1], Y.flatten(2), S.flatten(2).to(Y.dtype)
    fit = torch.bmm(problem.pilots.Phi.expand(len(Y), -1, -1), S)
    rest = Y - fit
    return Sample(Y, S, fit, rest, energy(rest), F, antennas)
