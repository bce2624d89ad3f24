"""New atoms, at the peaks of the residual's spectrum."""

import functools
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from unfolded_uamp.network.paths.atoms import Paths, atoms
from unfolded_uamp.network.paths.axes import Axes
from unfolded_uamp.network.paths.capture import CHUNK
from unfolded_uamp.network.paths.crowding import Crowds, crowding
from unfolded_uamp.system.tensors import TINY, abs2, row_energy

SHORTLIST = 48
"""The best cells, among which the peaks are looked for."""
PRIOR = 2.0
"""Undoes the halving of `crowding`'s logarithms, so that they add to a score as log odds."""
UNSEEN = 1e-3
"""Φ is blind to a direction in which an atom's energy is below this share of the mean."""


@torch.no_grad()
def cell_energy(design: Tensor, weight: Tensor, axes: Axes, is_even: bool = False) -> Tensor:
    """(B, T, 1, rows, columns) the observed energy of each cell's atom, over the noise.

    With `is_even`, rows and columns are 1: the mean stands for every cell.
    """
    if is_even:
        return (len(axes.bins) * weight @ row_energy(design) + TINY)[..., None, None]
    step, parts = max(1, CHUNK // (len(design) * math.prod(axes.grid[1:]))), []
    for rows, precision in zip(design.split(step, 1), weight.split(step, 2), strict=True):
        # The inverse transform has the power of the conjugate rows' transform.
        seen = rows.unflatten(-1, axes.sides[1:])
        for axis in (-2, -1):  # one at a time, so that none runs over padding alone
            if axes.grid[axis] > 1 or axis == -1:  # the last makes the copy that is squared below
                seen = torch.fft.ifft(seen, axes.grid[axis], axis, "forward")
        parts.append(precision @ torch.view_as_real(seen).square_().flatten(2))
    total = functools.reduce(torch.add, parts)
    total = total[..., 0::2] + total[..., 1::2]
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
        total = None
        for x, e in zip(some.split(step, 2), their_energy.split(step, 2), strict=True):
            planes = torch.view_as_real(axes.spectrum(x) if axes.places else x[..., None] + 0)
            planes = planes.square_()
            scores = (planes[..., 0] + planes[..., 1]).div_(e)
            scores = scores.sum(2) if x.shape[2] > 1 else scores.squeeze(2)
            total = scores if total is None else total.add_(scores)
        assert total is not None
        yield total


def _best_cells(scores: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """`topk` of the flattened grid (B, Γ, *grid). The best cells lie at the best angles."""
    scores = scores.flatten(3)
    delays, angles = scores.shape[2:]
    if delays == 1 or angles <= count:
        return scores.flatten(2).topk(count)
    best = scores.amax(2).topk(count).indices
    score, index = scores.take_along_dim(best.unsqueeze(2), 3).flatten(2).topk(count)
    return score, index // count * angles + best.gather(2, index % count)


def _distance(a: Tensor, b: Tensor, axes: Axes) -> Tensor:
    """(B, Γ, len(a), len(b)) along the axis on which two places differ most, in cells."""
    apart = axes.turns(a, b).abs_().mul_(axes.cells.to(a.dtype).view(-1, 1, 1))
    return apart.amax(2) if axes.places else apart.sum(2)


def _unalias(theta: Tensor, back: Tensor, axes: Axes) -> Tensor:
    """An atom's angle is the sum of two, so it may lie a period further out. Squint tells which.

    Squint also smears the peak over angle and delay, so both aliases are tried across the smear.
    """
    back = back.unflatten(2, (theta.shape[1], -1))  # (B, F, Γ, T, N)
    for axis in axes.aliased:
        shifts = axes.smear * axes.period[axis]  # (S,)
        aliases = theta.unsqueeze(3).repeat(1, 1, 1, 2, 1)
        aliases[..., 1, axis] -= axes.period[axis] * theta[..., axis].sign()
        tried = aliases.repeat_interleave(len(shifts), 3)  # (B, Γ, P, 2 S, D)
        tried[..., axis] += shifts.repeat(2)
        ramp, wave = atoms(tried.flatten(2, 3), axes)
        assert ramp is not None  # only a band squints
        matched = torch.einsum("bgprn,bfgtn->bgptrf", wave.conj(), back)
        matched = (matched * axes.weights).sum(4) * ramp.conj().unsqueeze(3)
        fit = abs2(matched @ (-1j * axes.delay[0].unsqueeze(1) * shifts).exp()).sum(3)
        best = fit.view(*theta.shape[:3], -1).argmax(3)  # over (2 S) angles and S delays
        theta = tried.take_along_dim((best // len(shifts))[..., None, None], 3).squeeze(3)
        theta[..., 0] += shifts[best % len(shifts)]
    return theta


@torch.no_grad()
def detect(
    paths: Paths,
    back: Tensor,
    energy: Tensor,
    shape: Tensor,
    count: int,
    axes: Axes,
    interpolates: bool = False,
) -> Paths:
    """`count` candidates for each group, without a gain and with the usual `shape` (B, D - places).

    `back` (B, F, Γ T, N) is the weighted residual, projected back onto the surface.
    """
    _, groups, _, T = paths.gain.shape
    listed = min(SHORTLIST, math.prod(axes.grid))
    found, interpolates = [], interpolates and not axes.aliased  # a smeared peak has no one top
    for scores in group_scores(back, energy, groups, axes):
        score, cells = _best_cells(scores, listed)
        found.append([score, cells, *([axes.to_summit(scores, cells)] if interpolates else [])])
    score, cells, *offset = (torch.cat(parts, 1) for parts in zip(*found, strict=True))
    place, present = axes.place(cells), paths.power.any(-1)
    apart = _distance(place, torch.cat([place, paths.theta[..., : axes.places]], 2), axes)
    on_a_flank = (apart[..., :listed] < 1.5).tril(-1).any(-1)
    taken = ((apart[..., listed:] < 0.8) & present.unsqueeze(2)).any(-1)
    score = score.masked_fill(on_a_flank | taken, 0)
    crowds = Crowds(*crowding(place, paths.theta, present, axes).unbind(2))
    odds = score.add(crowds.own + crowds.angle + crowds.delay, alpha=PRIOR) * score.sign()
    best = odds.topk(min(count, listed)).indices
    score = score.gather(2, best)

    energy = energy.flatten(2).unflatten(1, (groups, T)).sum(2)  # (B, Γ, angles or 1)
    energy = energy.gather(2, cells.gather(2, best) % energy.shape[2])
    power = (score / energy).unsqueeze(-1).expand(-1, -1, -1, T)
    place = place + offset[0] if interpolates else place
    place = place.take_along_dim(best.unsqueeze(-1), 2)
    theta = torch.cat([place, shape[:, None, None].expand(*best.shape, -1)], -1)
    theta = _unalias(theta, back, axes) if axes.aliased else theta
    return Paths(theta, torch.zeros_like(power, dtype=back.dtype), power)
