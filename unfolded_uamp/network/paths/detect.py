"""New atoms, at the peaks of the residual's spectrum."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from unfolded_uamp.network.paths.atoms import Paths, atoms
from unfolded_uamp.network.paths.axes import OVERSAMPLING, Axes
from unfolded_uamp.network.paths.capture import CHUNK
from unfolded_uamp.network.paths.crowding import crowding
from unfolded_uamp.system.tensors import TINY, abs2

SHORTLIST = 48
"""The best cells, among which the peaks are looked for."""
PRIOR = 2.0
"""Undoes the halving of `crowding`'s logarithms, so that they add to a score as log odds."""
SMEAR = (-0.5, -0.25, 0.0, 0.25, 0.5)
"""Offsets from a squinting peak that are tried, as shares of the largest edge phase of squint."""
UNSEEN = 1e-3
"""Φ is blind to a direction in which an atom's energy is below this share of the mean."""


def cell_energy(design: Tensor, weight: Tensor, axes: Axes) -> Tensor:
    """(B, T, 1, rows, columns) the observed energy of each cell's atom, over the noise."""
    total = weight.new_zeros(())
    step = max(1, CHUNK // (len(design) * math.prod(axes.grid[1:])))
    for rows, precision in zip(design.split(step, 1), weight.split(step, 2), strict=True):
        seen = torch.fft.fft2(rows.conj().unflatten(-1, axes.sides[1:]), axes.grid[1:])
        total = total + precision @ abs2(seen).flatten(2)
    total = len(axes.bins) * (total + UNSEEN * total.mean(-1, keepdim=True)) + TINY
    return total.unflatten(-1, (1, *axes.grid[1:]))


def group_scores(back: Tensor, energy: Tensor, groups: int, axes: Axes) -> Iterator[Tensor]:
    """(B, groups, *grid) each cell's matched power over the noise, a few groups at a time."""
    back, energy = (
        back.transpose(1, 2).unflatten(1, (groups, -1)),
        energy.unflatten(1, (groups, -1)),
    )
    step = max(1, CHUNK // (len(back) * math.prod(axes.grid)))
    for some, their_energy in zip(back.split(step, 1), energy.split(step, 1), strict=True):
        columns = zip(some.split(step, 2), their_energy.split(step, 2), strict=True)
        yield torch.as_tensor(sum((abs2(axes.spectrum(x)) / e).sum(2) for x, e in columns))


def _distance(a: Tensor, b: Tensor, axes: Axes) -> Tensor:
    """(B, Γ, len(a), len(b)) along the axis on which two places differ most, in cells."""
    apart = axes.wrap(a.unsqueeze(3) - b.unsqueeze(2)).abs() * (OVERSAMPLING / math.pi)
    return torch.nn.functional.pad(apart, (0, 1)).amax(-1)


def _unalias(theta: Tensor, back: Tensor, axes: Axes) -> Tensor:
    """An atom's angle is the sum of two, so it may lie a period further out. Squint tells which.

    Squint also smears the peak over angle and delay, so both aliases are tried across the smear.
    """
    back = back.unflatten(2, (theta.shape[1], -1))  # (B, F, Γ, T, N)
    for axis in axes.aliased:
        shifts = theta.new_tensor(SMEAR) * axes.squint * axes.period[axis]  # (S,)
        aliases = theta.unsqueeze(3).repeat(1, 1, 1, 2, 1)
        aliases[..., 1, axis] -= axes.period[axis] * theta[..., axis].sign()
        tried = aliases.repeat_interleave(len(shifts), 3)  # (B, Γ, P, 2 S, D)
        tried[..., axis] += shifts.repeat(2)
        ramp, wave = atoms(tried.flatten(2, 3), axes)
        matched = torch.einsum("bgprn,bfgtn->bgptrf", wave.conj(), back)
        matched = (matched * axes.weights).sum(4) * ramp.conj().unsqueeze(3)
        fit = abs2(matched @ (-1j * axes.delay[0].unsqueeze(1) * shifts).exp()).sum(3)
        best = fit.view(*theta.shape[:3], -1).argmax(3)  # over (2 S) angles and S delays
        theta = tried.take_along_dim((best // len(shifts))[..., None, None], 3).squeeze(3)
        theta[..., 0] += shifts[best % len(shifts)]
    return theta


@torch.no_grad()
def detect(
    paths: Paths, back: Tensor, energy: Tensor, shape: Tensor, count: int, axes: Axes
) -> Paths:
    """`count` candidates for each group, without a gain and with the usual `shape` (B, D - places).

    `back` (B, F, Γ T, N) is the weighted residual, projected back onto the surface.
    """
    _, groups, _, T = paths.gain.shape
    listed = min(SHORTLIST, math.prod(axes.grid))
    found = [s.flatten(2).topk(listed) for s in group_scores(back, energy, groups, axes)]
    score, cells = (torch.cat(parts, 1) for parts in zip(*found, strict=True))
    place = axes.place(cells)
    on_a_flank = (_distance(place, place, axes) < 1.5).tril(-1).any(-1)
    near = _distance(place, paths.theta[..., : axes.places], axes) < 0.8
    taken = (near & paths.power.any(-1).unsqueeze(2)).any(-1)
    score = score * ~(on_a_flank | taken)
    crowds = crowding(place, paths.theta, paths.power.any(-1), axes)
    best = (
        ((score + PRIOR * (crowds.own + crowds.angle + crowds.delay)) * (score > 0))
        .topk(min(count, listed))
        .indices
    )
    score = score.gather(2, best)

    angle = cells.gather(2, best) % math.prod(axes.grid[1:])
    energy = energy.flatten(2).unflatten(1, (groups, T)).sum(2).gather(2, angle)
    power = (score / energy).unsqueeze(-1).expand(-1, -1, -1, T)
    place = place.take_along_dim(best.unsqueeze(-1), 2)
    theta = torch.cat([place, shape[:, None, None].expand(*best.shape, -1)], -1)
    theta = _unalias(theta, back, axes) if axes.aliased else theta
    return Paths(theta, torch.zeros_like(power, dtype=back.dtype), power)
