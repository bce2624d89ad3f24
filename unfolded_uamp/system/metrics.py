"""Errors that respect each element's free scale (g_n c, h_n / c)."""

import math

import torch
from torch import Tensor

from unfolded_uamp.system.tensors import TINY, energy


def _split(vector: Tensor, direction: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Write each row as `along * direction + rest`; return along, ‖rest‖² and ‖direction‖²."""
    size = energy(direction)
    along = torch.linalg.vecdot(direction, vector) / (size + TINY)
    along = along.unsqueeze(-1)
    return along, energy(vector - along * direction), size


def cascaded_distance(g: Tensor, h: Tensor, g0: Tensor, h0: Tensor) -> Tensor:
    """Σ_n ‖g_n h_nᵀ - g0_n h0_nᵀ‖², without the (N, M, K) tensors and without cancellation."""
    along, rest, size = _split(g, g0)
    return (size * energy(along * h - h0) + rest * energy(h)).sum(-1)


def cascaded_energy(g: Tensor, h: Tensor) -> Tensor:
    """Σ_n ‖g_n h_nᵀ‖²."""
    return (energy(g) * energy(h)).sum(-1)


def cascaded_nmse(g: Tensor, h: Tensor, g_true: Tensor, h_true: Tensor) -> Tensor:
    """The NMSE of the cascaded channel, per trial, for channels of about unit power."""
    return cascaded_distance(g, h, g_true, h_true) / cascaded_energy(g_true, h_true)


def factor_nmse(factor: Tensor, truth: Tensor) -> Tensor:
    """The NMSE of g or of h, per trial, after one least-squares scale per element."""
    return _split(truth, factor)[1].sum(-1) / energy(truth, 2)


def decibels(ratio: float) -> float:
    """A power ratio in dB; -inf for zero or less."""
    return -math.inf if ratio <= 0 else 10 * math.log10(ratio)
