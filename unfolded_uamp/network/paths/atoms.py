"""A side of the link as a list of atoms: its channel, and its inner products.

A side has Γ groups of P atoms, and each atom a gain on each of its group's T columns. For G that
is one group over the J antenna directions; for H, one group of one column per user.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_uamp.network.paths.axes import Axes


class Paths(NamedTuple):
    """A slot whose `power` is zero is empty, and has no effect."""

    theta: Tensor  # (B, Γ, P, D)
    gain: Tensor  # (B, Γ, P, T)
    power: Tensor  # (B, Γ, P, T) the prior variance of each gain

    def take(self, slots: Tensor) -> "Paths":
        """The atoms in `slots` (B, Γ, P')."""
        return Paths(*(part.take_along_dim(slots.unsqueeze(-1), 2) for part in self))

    def join(self, other: "Paths") -> "Paths":
        return Paths(*(torch.cat(pair, 2) for pair in zip(self, other, strict=True)))


class Atoms(NamedTuple):
    """Atom p at subcarrier f is ramp[p, f] Σ_r weights[r, f] wave[p, r], for `Axes.weights`."""

    ramp: Tensor  # (B, Γ, P, F)
    wave: Tensor  # (B, Γ, P, R, N)


def _cis(phase: Tensor) -> Tensor:
    return torch.complex(phase.cos(), phase.sin())


def atoms(theta: Tensor, axes: Axes) -> Atoms:
    wave = _cis(theta @ axes.across.flatten(1)).unflatten(-1, axes.across.shape[1:])
    return Atoms(_cis(theta @ axes.delay), wave)


def channel(paths: Paths, axes: Axes) -> Tensor:
    """(B, F, Γ T, N) the sum of each group's atoms."""
    ramp, wave = atoms(paths.theta, axes)
    along = (ramp.unsqueeze(3) * axes.weights).unsqueeze(-1) * paths.gain[:, :, :, None, None]
    columns = along.flatten(2, 3).flatten(3).mT @ wave.flatten(2, 3)  # (B, Γ, F T, N)
    return columns.unflatten(2, along.shape[-2:]).transpose(1, 2).flatten(2, 3)


def correlate(own: Atoms, back: Tensor, axes: Axes) -> Tensor:
    """(B, Γ, T, 1 + D, P) the inner products of φ_d times each atom with `back` (B, F, Γ T, N)."""
    B, groups, P, R, N = own.wave.shape
    back = back.unflatten(2, (groups, -1)).transpose(1, 2)  # (B, Γ, F, T, N)
    along = own.ramp.conj()[:, :, :, None, None] * axes.weights.unsqueeze(1) * axes.time
    summed = (along.flatten(2, 4) @ back.flatten(3)).view(B, groups, P, R, len(axes.time), -1, N)
    matched = (summed * own.wave.conj()[:, :, :, :, None, None]).sum(3)
    moments = matched @ axes.space.T.to(matched.dtype)  # (B, Γ, P, time, T, space)
    return moments.permute(0, 1, 4, 3, 5, 2)[:, :, :, axes.time_of, axes.space_of]


def gram(own: Atoms, design: Tensor, weight: Tensor, axes: Axes) -> Tensor:
    """(B, Γ, T, (1 + D) P, (1 + D) P) the inner products of the same functions, once observed.

    `design` (B, O, N) observes a subcarrier, and `weight` (B, Γ T, O) is each observation's
    precision. Its rows come from the S subcarriers of `Axes.sketch`, which stand for all, so the
    product splits into a spatial and a spectral factor. On one subcarrier that is exact.
    """
    B, groups, P, _, _ = own.wave.shape
    waves = (own.wave * axes.weights.T[axes.sketch, None, None, None, :, None]).sum(4)
    shaped = waves.unsqueeze(3) * axes.space.unsqueeze(1)  # (S, B, Γ, space, P, N)
    seen = shaped.flatten(2, 4) @ design.unflatten(1, (len(waves), -1)).permute(1, 0, 3, 2)
    seen = seen.permute(1, 2, 0, 3).reshape(B, groups, 1, -1, design.shape[1])
    spatial = (seen.conj() * weight.view(B, groups, -1, 1, design.shape[1])) @ seen.mT
    if len(axes.time) == 1:
        return spatial
    slots = torch.arange(P, device=spatial.device)
    rows = (axes.space_of.unsqueeze(1) * P + slots).flatten()
    ramps = (own.ramp.unsqueeze(2) * axes.time[axes.time_of].unsqueeze(1)).flatten(2, 3)
    return spatial.index_select(-2, rows).index_select(-1, rows) * (
        ramps.conj() @ ramps.mT
    ).unsqueeze(2)
