"""A band under a sounding: what its subcarriers have in common, and the gaps between them."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from unfolded_uamp.network.delay_profile import learn_profile
from unfolded_uamp.network.problem import Problem
from unfolded_uamp.network.sounding import Sounding
from unfolded_uamp.system.tensors import TINY

WIDEST = 128
"""Gaps are filled from parts of the band with at most so many subcarriers: a part costs F³."""


def is_alike(sounding: Sounding) -> bool:
    """Whether every subcarrier is observed in the same way."""
    parts = sounding.precision, sounding.W, sounding.X
    return all(part is None or part.shape[1] == 1 for part in parts)


def has_gaps(sounding: Sounding) -> bool:
    """Whether some subcarrier never observes what another does, as with a comb or a guard band."""
    seen = (sounding.precision > 0).any(2)
    same_map = is_alike(replace(sounding, precision=sounding.precision[:, :1]))
    return same_map and bool((seen.any(1, keepdim=True) & ~seen).any())


def samples(problem: Problem) -> Tensor:
    """(B, F, J) the observations in white noise, where the subcarriers are alike."""
    if (sounding := problem.sounding) is None:
        return problem.Y.flatten(2)
    root = sounding.precision.sqrt().expand(-1, -1, *sounding.Y.shape[2:]).flatten(2)
    return (sounding.Y.flatten(2) * root)[..., root.any(0)[0]]


def holding(problem: Problem, X: Tensor) -> Problem:
    """The problem with other `samples`, in the same units. Only its subcarriers may be solved."""
    if (sounding := problem.sounding) is None:
        return replace(problem, Y=X.view_as(problem.Y))
    root = sounding.precision.sqrt().expand(-1, -1, *sounding.Y.shape[2:]).flatten(2)
    Y = torch.zeros_like(sounding.Y).flatten(2)
    Y[..., root.any(0)[0]] = X
    Y = torch.where(root > 0, Y / (root + TINY), 0)
    return replace(problem, sounding=sounding.holding(Y.view_as(sounding.Y)))


def _interpolated(x: Tensor, seen: Tensor, offsets_hz: np.ndarray) -> tuple[Tensor, Tensor]:
    """x (F, J) on every subcarrier, and (F,) the share of its power that the gaps add as error."""
    if not (seen.sum(0) > 1).any() or not x.any():
        return x, 1 - seen.to(x.real.dtype).mean(1)
    profile = learn_profile(x, offsets_hz, seen)
    error = profile.error(offsets_hz)[profile.views].mT.to(x.real.dtype)
    added = (error - error[seen].mean()).clamp_min(0) * (~seen & seen.any(0))
    return profile.interpolate(x, offsets_hz), added.mean(1)


def filled(problem: Problem) -> tuple[Problem, Tensor]:
    """The problem with Wiener's estimate on all subcarriers, and (B,) the NMSE that the gaps add.

    Its units are the same, and only its subcarriers may be solved.
    """
    sounding, band = problem.sounding, problem.band
    assert sounding is not None and band is not None
    offsets, X = np.asarray(band.offsets_hz), sounding.Y.flatten(2).clone()
    seen = (sounding.precision > 0).expand_as(sounding.Y).flatten(2)
    added = torch.zeros_like(X[..., 0].real)
    for b in range(len(X)):
        for part in np.array_split(offsets.argsort(), -(-len(offsets) // WIDEST)):
            X[b, part], added[b, part] = _interpolated(X[b, part], seen[b, part], offsets[part])
    precision = sounding.precision.amax(1, keepdim=True)
    whole = replace(sounding, Y=X.view_as(sounding.Y), precision=precision)
    return replace(problem, sounding=whole), added.mean(1)
