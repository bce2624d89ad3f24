"""What a path layer hands to the next, and how either side sees it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_uamp.network.paths.atoms import Paths
from unfolded_uamp.network.paths.axes import Axes
from unfolded_uamp.network.paths.capture import (
    Capture,
    column_power,
    misfit,
    sketch,
)
from unfolded_uamp.network.paths.effort import Effort
from unfolded_uamp.network.paths.noise import Variances, total, update_variances
from unfolded_uamp.network.paths.refine import Shape
from unfolded_uamp.system.tensors import TINY, abs2

CONTEXT = 5
"""The figures in `context`."""
FEWEST_ROWS = 128
"""Of a sketch, which is a few times a group's atoms. Fewer would also save little."""


class Side(NamedTuple):
    paths: Paths
    shape: Shape
    channel: Tensor  # (B, F, Γ T, N)
    freedom: Tensor  # (B, Γ T) the complex unknowns that the capture fixed in each column
    loading: Tensor  # (B, Γ) what the diagonal of the Gram matrix must be raised by
    worth: Tensor  # (B, Γ, P) of each atom, as the gate last saw it; the first is the most


class PathState(NamedTuple):
    capture: Capture
    axes: Axes
    station: Side
    users: Side
    variances: Variances
    residual: Tensor  # (B, F, J, K, I)
    wideband: bool
    knows_g: bool = False
    effort: Effort = Effort()
    is_even: bool = False
    """Whether Φ sees all beams alike, so that a search need not weigh them."""

    def holding(self, side: Side, is_station: bool) -> "PathState":
        return self._replace(station=side) if is_station else self._replace(users=side)

    def _public(self, x: Tensor) -> Tensor:
        return x if self.wideband else x.squeeze(1)

    @property
    def g(self) -> Tensor:
        """(B, [F,] N, M)"""
        return self._public(self.station.channel.mT @ self.capture.basis.mT.unsqueeze(1))

    @property
    def h(self) -> Tensor:
        """(B, [F,] N, K)"""
        return self._public(self.users.channel.mT)

    @property
    def noise_variance(self) -> Tensor:
        """(B, 1) of an observation. A back-projection of fewer of them has more."""
        seen = self.capture.seen
        return self.variances.noise * (1 if seen is None else seen.sounding.share.unsqueeze(1))


class View(NamedTuple):
    """The linear problem of one side, whose own columns are T and the other side's C."""

    other: Tensor  # (B, F, C, N)
    residual: Tensor  # (B, F, C, T, I)
    weight: Tensor  # (B, C, T, I) each observation's precision
    columns: Tensor  # (B,) those that each group uses
    diffuse: Tensor  # (B, T) the variance that the atoms leave
    received: Tensor  # (B, T) the power of a column that would explain all of its observations
    is_station: bool
    curvature: Tensor  # (B, C, T, I) the weight in a Hessian; under a sounding, the two differ
    other_power: Tensor  # (B, C) the mean power of each column of `other`


def with_residual(state: PathState) -> PathState:
    """The state with the residual of its sides, and the variances that it shows."""
    capture, station, users = state.capture, state.station, state.users
    capture, residual = misfit(capture, station.channel, users.channel)
    with torch.no_grad():
        powers = column_power(station.channel), column_power(users.channel)
        freedom, power = (station.freedom, users.freedom), abs2(residual).mean(1)
        variances = update_variances(
            state.variances, capture, power, powers, freedom, state.effort.sweeps
        )
    return state._replace(capture=capture, residual=residual, variances=variances)


def view(state: PathState, is_station: bool) -> View:
    """The weights and the other side count as constants: a gradient flows through the residual."""
    g, h, used = state.station.channel.detach(), state.users.channel.detach(), state.capture.used
    g_power, h_power, psi = column_power(g), column_power(h), state.capture.psi.detach()
    weight = used[..., None, None] / total(state.variances, g_power, h_power, psi)
    curvature = weight if state.capture.seen is None else weight * state.capture.seen.emphasis
    if is_station:
        curvature = curvature.transpose(1, 2)
        residual, weight = state.residual.transpose(2, 3), weight.transpose(1, 2)
        received = state.capture.power.sum(2) / (h_power.sum(1, keepdim=True) + TINY)
        rest = used.sum(1), state.variances.g, received, True, curvature, h_power
        return View(h, residual, weight, *rest)
    received = state.capture.power.sum(1) / (g_power.sum(1, keepdim=True) + TINY)
    rest = used[:, 0], state.variances.h, received, False, curvature, g_power
    return View(g, state.residual, weight, *rest)


def design_of(seen: View, state: PathState) -> tuple[Tensor, Tensor]:
    """The `sketch` (B, O, N) on which a side's Hessians are taken, and its weights (B, T, O).

    It leaves out the other side's columns that tell least, up to the share `left_out` of what any
    own column is told. A fixed count would not do: steps diverge on too few rows of like weight.
    Under a sounding the Hessian is a rough one already, so it keeps them all.
    """
    other, weight = seen.other, seen.curvature
    fewest = math.ceil(FEWEST_ROWS / (len(state.axes.sketch) * weight.shape[3]))
    if state.effort.left_out and state.capture.seen is None and other.shape[2] > fewest:
        told = (weight * state.capture.psi.detach()).sum(3) * seen.other_power.unsqueeze(2)
        told = told / (told.sum(1, keepdim=True) + TINY)  # (B, C, T)
        order = told.sum(2, keepdim=True).argsort(1, descending=True)
        told = told.take_along_dim(order, 1)
        onwards = told.sum(1, keepdim=True) - told.cumsum(1) + told
        kept = onwards.amax(2, keepdim=True) > state.effort.left_out
        kept[:, :fewest] = True
        count = int(kept.sum(1).max())
        scale = kept[:, :count] / ((told * kept).sum(1, keepdim=True) + TINY)
        order = order[:, :count].unsqueeze(3)
        other = other.take_along_dim(order.transpose(1, 2), 2)
        weight = weight.take_along_dim(order, 1) * scale.unsqueeze(3)
    return sketch(other, weight, state.capture.Psi.detach(), state.axes.sketch)


@torch.no_grad()
def loads(side: Side, seen: View) -> tuple[Tensor, Tensor, Tensor]:
    """(B, T) unknowns per observation, the observations that count, and the diffuse part's share
    of the variance of the strongest."""
    information = seen.weight * seen.other_power[..., None, None]  # (B, C, T, I)
    effective = information.sum((1, 3)).square() / (information.square().sum((1, 3)) + TINY)
    observations = seen.residual.shape[1] * effective + 1
    return side.freedom / observations, observations, seen.diffuse * information.amax(1).mean(-1)


def context(side: Side, seen: View, stage: float) -> Tensor:
    """(B, Γ, CONTEXT) what a learned part is told of a side. None of it depends on a scale."""
    load, observations, interference = loads(side, seen)
    figures = [(load + 1e-3).log() / 2 + 1, observations.log() / 2 - 2, interference.clamp_max(2)]
    figures = [f.unflatten(1, (side.paths.gain.shape[1], -1))[..., 0] for f in figures]
    flags = [torch.full_like(figures[0], value) for value in (stage, float(seen.is_station))]
    return torch.stack(figures + flags, -1)
