"""The error of a fit, measured on configurations that it has not seen.

A model's own variance is sharp where the model holds, and blind where it does not. Two measurements
need no such trust: the error on the held-out configurations, and how far the estimate moves once
it is given them.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_uamp.network.iterative import Factors
from unfolded_uamp.network.problem import Pilots, Problem
from unfolded_uamp.system.metrics import cascaded_distance, cascaded_energy
from unfolded_uamp.system.tensors import TINY, abs2, fixed_normal

EVERY = 8
"""One configuration in so many is held out."""
STANDARD_ERRORS = 3.0
"""The held-out error overrules a model's own where they differ by more than this."""
BLIND = 0.1
"""Φ hardly sees a beam that gets under this share of the mean energy."""


def _mixed(problem: Problem) -> Problem:
    """The same capture in orthonormal mixtures of its slots, so the noise stays white.

    A row of a DFT is one beam, which holds a path or does not. A mixture stands for all rows.
    """
    turns = fixed_normal(problem.pilots.L, 1, problem.Y).sgn()
    pilots = Pilots(torch.fft.fft(turns * problem.pilots.Phi, dim=0, norm="ortho"))
    pilots.scale = pilots.scale * problem.pilots.scale
    Y = torch.fft.fft(turns.unsqueeze(2) * problem.Y, dim=-3, norm="ortho")
    return replace(problem, Y=Y, pilots=pilots)


class Split:
    """A problem without some of its configurations, and the means to test a fit on those."""

    def __init__(self, problem: Problem) -> None:
        sounding, slots = problem.sounding, torch.arange(problem.pilots.L, device=problem.Y.device)
        if sounding is not None:  # it differs between the slots, so they cannot be mixed
            seen = (sounding.precision > 0).movedim(2, 0).flatten(1).any(1)
            slots = slots[seen.expand(len(slots))]
        step = min(EVERY, len(slots))
        is_held = torch.arange(len(slots), device=slots.device) % step == step // 2
        whole = _mixed(problem) if sounding is None else problem
        self.kept = whole.rows(slots[~is_held])
        self._tested = whole.rows(slots[is_held]) if sounding is None else whole
        F = problem.Y.shape[1:-3].numel()
        self.count = max(F * (problem.observations - self.kept.observations), 1)
        """The observations that are held out."""
        self._kept_count = F * self.kept.observations

    def misfit(self, g: Tensor, h: Tensor) -> Tensor:
        """(B,) the mean power that g and h leave of what is held out, in the units of `kept`."""
        amplitude, noise = self._tested.ratios(self.kept)
        dtype = self.kept.Y.dtype
        g, h = g.to(dtype), h.to(dtype)
        misfit = self._tested.residual(g, h * amplitude.view(-1, *[1] * (h.ndim - 1))) / noise
        if self.kept.sounding is None:
            return misfit
        # What they add to the residual of the others, since all slots share the unknown D.
        return misfit + (misfit - self.kept.residual(g, h)) * (self._kept_count / self.count)


def can_split(problem: Problem) -> bool:
    """Whether two slots are left, besides the one that a direct link takes."""
    if (sounding := problem.sounding) is None:
        return problem.pilots.L > 1
    seen = (sounding.precision > 0).movedim(2, 0).flatten(1).any(1).expand(problem.pilots.L)
    return int(seen.sum()) > 1 + sounding.direct_link


def mean_power(g: Tensor, h: Tensor) -> Tensor:
    """(B,) of an entry of the cascaded channel."""
    entries = g.shape[-2] * g.shape[-1] * h.shape[-1]
    return cascaded_energy(g, h).view(len(g), -1).mean(1) / entries + TINY


def distance(a: Factors, b: Factors, amplitude: Tensor | None = None) -> Tensor:
    """(B,) the mean power of a - `amplitude` b, for an entry of the cascaded channel."""
    g, h, other = a.g, a.h, b.h
    other = other if amplitude is None else other * amplitude.view(-1, *[1] * (h.ndim - 1))
    entries = g.shape[-2] * g.shape[-1] * h.shape[-1]
    return cascaded_distance(g, h, b.g, other).view(len(g), -1).mean(1).clamp_min(0) / entries


def blind_share(problem: Problem) -> Tensor:
    """Of the surface's beams, as some rows of a DFT are blind to the others."""
    assert problem.surface is not None
    beams = (
        abs2(torch.fft.fft2(rows.unflatten(1, problem.surface), [2 * n for n in problem.surface]))
        for rows in problem.pilots.Phi.split(64)
    )
    seen = torch.stack([some.sum(0) for some in beams]).sum(0)
    return (seen < BLIND * seen.mean()).to(seen.dtype).mean()


class Check(NamedTuple):
    """What the held-out configurations showed of a fit on the others. Each is a power (B,)."""

    misfit: Tensor
    noise: Tensor
    """The part of the misfit that is no error."""
    variance: Tensor
    """The error that the fit expected of itself."""
    observations: float

    @property
    def excess(self) -> Tensor:
        """The error beyond that, as far as chance cannot explain it."""
        chance = STANDARD_ERRORS * self.misfit / math.sqrt(self.observations)
        return (self.misfit - self.noise - self.variance - chance).clamp_min(0)


def expected_error(power: Tensor, variance: Tensor, check: Check | None) -> Tensor:
    """(B,) the NMSE of an estimate of this mean `power`, which expects `variance` of itself."""
    error = variance if check is None else variance + check.excess
    return (error / (power + error)).nan_to_num(1).clamp(0, 1)
