"""How many atoms lie near a place. Paths cluster in angle and delay, and users share scatterers."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_uamp.network.paths.axes import Axes

NEIGHBOURS = 128
"""The atoms that stand for the other groups, which keeps the cost linear in the users."""


class Crowds(NamedTuple):
    """Each is (B, Γ, Q): half the log of a density of atoms, over that of an even spread."""

    own: Tensor  # of the group's own atoms, in angle and delay; the others count all groups
    same_angle: Tensor
    angle: Tensor
    delay: Tensor
    elevation: Tensor


def _density(
    apart: Tensor, weight: Tensor, widths: tuple[float, float, float], axes: Axes
) -> Tensor:
    """Under a Gaussian kernel with `widths`, in resolution cells, along delay, rows and columns."""
    width = math.pi * apart.new_tensor(widths)[axes.searched]
    kernel = (apart @ (-0.5 / width.square())).clamp_min(-20).exp()
    even = (width * math.sqrt(2 * math.pi) / axes.period).clamp_max(1).prod()
    return (((weight * kernel).sum(-1) / even + 1) / (weight.sum(-1) + 1)).log() / 2


@torch.no_grad()
def crowding(at: Tensor, theta: Tensor, weight: Tensor, axes: Axes) -> Crowds:
    """Near `at` (B, Γ, Q, ...), of the atoms `theta` (B, Γ, P, D) with `weight` (B, Γ, P)."""
    at, theta, weight = at[..., : axes.places], theta[..., : axes.places], weight.to(theta.dtype)

    def among(places: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        apart = axes.wrap(at.unsqueeze(3) - places.unsqueeze(2)).square()
        return apart, weight.unsqueeze(2) * apart.any(-1)  # an atom is not its own neighbour

    strongest, chosen = weight.flatten(1).topk(min(NEIGHBOURS, weight[0].numel()))
    places = theta.flatten(1, 2).take_along_dim(chosen.unsqueeze(-1), 1)
    everyone, far = among(places.unsqueeze(1), strongest.unsqueeze(1)), math.inf
    kernels = (far, 0.4, 0.4), (far, 2, 2), (2, far, far), (far, 1, far)
    own = _density(*among(theta, weight), (1.5, 1.5, 1.5), axes)
    return Crowds(own, *(_density(*everyone, widths, axes) for widths in kernels))
