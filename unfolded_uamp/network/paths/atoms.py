"""A side of the link as a list of atoms: its channel, and its inner products.

A side has Γ groups of P atoms, and each atom a gain on each of its group's T columns. For G that
is one group over the J antenna directions; for H, one group of one column per user.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_uamp.network.paths.axes import Axes

STRIP = 48
"""The most rows of a Gram matrix that are computed together. Fewer slow the products down."""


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

    ramp: Tensor | None  # (B, Γ, P, F); None on one subcarrier, where it is 1
    wave: Tensor  # (B, Γ, P, R, N)


class Unknowns(NamedTuple):
    """The C unknowns of a group's Newton step, by feature and then by atom.

    They are the P gains (feature 0), every atom's place, and the shapes of the first `bent`.
    """

    feature: Tensor  # (C,)
    atom: Tensor  # (C,)
    position: Tensor  # (C,) among all (1 + D) P
    bent: int
    bends: Tensor  # (B, Γ, P) which of those shapes each group does move


def free_unknowns(bends: Tensor, axes: Axes) -> Unknowns:
    """`bends` (B, Γ, P) marks some of the first atoms in each group."""
    P, bent, rigid, device = bends.shape[2], int(bends.sum(2).max()), 1 + axes.places, bends.device
    every = torch.arange(len(axes.space_of) * P, device=device).view(-1, P)
    index = torch.cat([every[:rigid].flatten(), every[rigid:, :bent].flatten()])
    return Unknowns(index // P, index % P, index, bent, bends)


def _cis(phase: Tensor) -> Tensor:
    return torch.complex(phase.cos(), phase.sin())


def atoms(theta: Tensor, axes: Axes) -> Atoms:
    wave = _cis(theta @ axes.across.flatten(1)).unflatten(-1, axes.across.shape[1:])
    return Atoms(_cis(theta @ axes.delay) if len(axes.bins) > 1 else None, wave)


def channel(paths: Paths, axes: Axes) -> Tensor:
    """(B, F, Γ T, N) the sum of each group's atoms."""
    ramp, wave = atoms(paths.theta, axes)
    if ramp is None:
        return (paths.gain.mT @ wave.squeeze(3)).flatten(1, 2).unsqueeze(1)
    along = (ramp.unsqueeze(3) * axes.complex_weights).unsqueeze(-1)
    along = along * paths.gain[:, :, :, None, None]
    columns = along.flatten(2, 3).flatten(3).mT @ wave.flatten(2, 3)  # (B, Γ, F T, N)
    return columns.unflatten(2, along.shape[-2:]).transpose(1, 2).flatten(2, 3)


def correlate(own: Atoms, back: Tensor, axes: Axes) -> Tensor:
    """(B, Γ, T, 1 + D, P) the inner products of φ_d times each atom with `back` (B, F, Γ T, N)."""
    B, groups, P, R, N = own.wave.shape
    if own.ramp is None:
        shaped = back.reshape(B, groups, -1, 1, N) * axes.complex_space
        return (shaped.flatten(2, 3) @ own.wave.squeeze(3).mH).unflatten(2, shaped.shape[2:4])
    back = back.unflatten(2, (groups, -1)).transpose(1, 2)  # (B, Γ, F, T, N)
    along = own.ramp.conj()[:, :, :, None, None] * axes.timed_weights
    summed = (along.flatten(2, 4) @ back.flatten(3)).view(B, groups, P, R, len(axes.time), -1, N)
    matched = (summed * own.wave.conj()[:, :, :, :, None, None]).sum(3)
    moments = matched @ axes.complex_space.T  # (B, Γ, P, time, T, space)
    return moments.permute(0, 1, 4, 3, 5, 2)[:, :, :, axes.time_of, axes.space_of]


def _products(seen: Tensor, weight: Tensor) -> Tensor:
    """(B, Γ, T, Q, Q) of the rows of `seen` (B, Γ, Q, O), under each `weight` (B, Γ, T, 1, O).

    They are Hermitian, so each strip of rows is computed from the diagonal on, and mirrored.
    """
    (B, groups, Q, _), T, conjugate = seen.shape, weight.shape[2], seen.conj().resolve_conj()
    products, step = seen.new_empty(B, groups, T, Q, Q), math.ceil(Q / math.ceil(Q / STRIP))
    for start in range(0, Q, step):
        end = start + step
        weighted = (conjugate[:, :, None, start:end] * weight).flatten(2, 3)
        strip = (weighted @ seen[:, :, start:].mT).unflatten(2, (T, -1))
        products[..., start:end, start:] = strip
        if end < Q:
            products[..., end:, start:end] = strip[..., step:].mH
    return products


def _spread(products: Tensor, factor_of: Tensor) -> Tensor:
    """(..., C, C) from the inner products of a factor's own few functions."""
    pairs = (factor_of.unsqueeze(1) * products.shape[-1] + factor_of).flatten()
    picked = products.flatten(-2).gather(-1, pairs.expand(*products.shape[:-2], -1))
    return picked.unflatten(-1, (len(factor_of), -1))


def gram(own: Atoms, design: Tensor, weight: Tensor, free: Unknowns, axes: Axes) -> Tensor:
    """(B, Γ, T, C, C) the inner products of the `free` ones of those functions, once observed.

    `design` (B, O, N) observes a subcarrier, and `weight` (B, Γ T, O) is each observation's
    precision. Its rows come from the S subcarriers of `Axes.sketch`, which stand for all, so the
    product splits into a spatial and a spectral factor. On one subcarrier that is exact.
    """
    B, groups, P, R, N = own.wave.shape
    waves = own.wave if R == 1 else axes.sketch_weights @ own.wave
    waves = waves.permute(0, 3, 1, 2, 4).unsqueeze(3).contiguous()  # (B, S or 1, Γ, 1, P, N)
    rows, planar = design.reshape(B, waves.shape[1], -1, N).mT, axes.planar
    flat, curved = axes.complex_space[:planar, None], axes.complex_space[planar:, None]
    shaped = waves * flat, waves[..., : free.bent, :] * curved
    seen = torch.cat(
        [(x.flatten(2, 4) @ rows).unflatten(2, (groups, x.shape[3:5].numel())) for x in shaped], 3
    )
    seen = seen.permute(0, 2, 3, 1, 4).flatten(3)  # (B, Γ, spatial functions, O)
    spatial = _products(seen, weight.to(seen.dtype).view(B, groups, -1, 1, seen.shape[3]))
    if own.ramp is None:
        return spatial
    ramps = (own.ramp.unsqueeze(2) * axes.time.unsqueeze(1)).flatten(2, 3)
    spectral = _spread(ramps.conj() @ ramps.mT, axes.time_of[free.feature] * P + free.atom)
    space = axes.space_of[free.feature]
    before = space * P - (space - planar).clamp_min(0) * (P - free.bent)
    return _spread(spatial, before + free.atom).mul_(spectral.unsqueeze(2))
