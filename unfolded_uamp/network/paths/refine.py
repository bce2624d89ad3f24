"""One Gauss-Newton step on a side's atoms: their gains, then their places and shapes.

The gains are solved for in double precision, because near atoms make them ill-conditioned.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_uamp.network.paths.atoms import Paths, Unknowns
from unfolded_uamp.system.tensors import TINY, add_diagonal, energy, real_inner

ROUNDING = 1e-5
"""The least loading of a Gram matrix, which keeps it positive in single precision."""
DAMPING = 0.01
"""Levenberg and Marquardt's share of the diagonal."""
REACH = math.pi / 4
"""How far the linear model of an atom holds."""
LEAST_SHAPE = 0.02**2
"""The variance that a shape's prior falls to on plane waves: it costs under -40 dB."""


class System(NamedTuple):
    """The likelihood about the present atoms, in their C `free` unknowns: P gains, then θ."""

    gram: Tensor  # (B, Γ, T, C, P) with the gains
    features: Tensor  # (B, Γ, T or 1, C - P, C - P) the rest of the Gram matrix
    scale: Tensor  # (B, Γ, T, 1) each column's factor on `features`
    slope: Tensor  # (B, Γ, T, C) at zero gains, so that it does not depend on them
    free: Unknowns


class Gains(NamedTuple):
    mean: Tensor  # (B, Γ, T, P)
    covariance: Tensor  # (B, Γ, T, P, P)
    learnt: Tensor  # (B, Γ, T, P) the share of each that the capture fixed, not the prior


class Shape(NamedTuple):
    """The Gaussian prior that a side's atoms share on their shape."""

    mean: Tensor  # (B, D - places)
    variance: Tensor  # (B, D - places)


def pose(
    gram: Tensor, scale: Tensor, correlation: Tensor, gain: Tensor, loading: Tensor, free: Unknowns
) -> System:
    """`loading` (B, Γ) raises the diagonal by that share, which moves no fixed point."""
    P = gain.shape[2]
    gram.diagonal(dim1=-2, dim2=-1).mul_(1 + ROUNDING + loading[..., None, None])
    with_gains = gram[..., :P].to(torch.complex128) * scale.unsqueeze(-1).to(torch.complex128)
    fitted = (with_gains @ gain.mT.unsqueeze(-1).to(with_gains.dtype))[..., 0]
    slope = correlation.flatten(3).index_select(3, free.position) + fitted
    return System(with_gains, gram[..., P:, P:], scale, slope, free)


def solve_gains(system: System, power: Tensor) -> Gains:
    """The posterior under the prior variances `power` (B, Γ, T, P), which may be zero."""
    P = power.shape[-1]
    root = (power + TINY).sqrt()
    scale = (root.unsqueeze(-1) * root.unsqueeze(-2)).to(system.gram.dtype)
    whitened = system.gram[..., :P, :P] * scale
    inverse = torch.linalg.inv_ex(add_diagonal(whitened.clone(), 1.0)).inverse
    covariance = inverse * scale
    mean = (covariance * system.slope[..., None, :P]).sum(-1)
    return Gains(mean, covariance, (inverse * whitened.mT).sum(-1).real)


@torch.no_grad()
def _curvature(system: System, follow: Tensor, gain: Tensor) -> Tensor:
    """(B, Γ, C - P, C - P) of the log likelihood in θ, once the gains have followed."""
    features, short = system.features, gain.to(system.features.dtype)
    if features.shape[2] == 1:
        direct = ((system.scale * short).mH @ short).mul_(features.squeeze(2)).real
    else:
        direct = (features * short.unsqueeze(-2)).mul_(short.conj().unsqueeze(-1)).sum(2).real
    # Where columns share a Gram matrix, it is too rough for double precision to matter.
    gain = (short if features.shape[2] < gain.shape[2] else gain).mT.unsqueeze(-1)
    left, right = (
        torch.view_as_real(
            part.transpose(2, 3)
            .to(gain.dtype, copy=True, memory_format=torch.contiguous_format)
            .mul_(gain)
        ).flatten(3)
        for part in (system.gram[..., follow.shape[-2] :, :].conj(), follow.mT)
    )
    return (left @ right.mT).sub_(direct).to(direct.dtype).mul_(-2)


def move(
    system: System, gains: Gains, theta: Tensor, shape: Shape, damping: Tensor, length: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The new θ (B, Γ, P, D) and gains (B, Γ, T, P), and the share of each θ that is learnt.

    Here the parts of `shape` are (B, Γ, P, D - places).
    """
    (P, D), real = theta.shape[2:], theta.dtype
    cross, gain = system.gram[..., P:, :], 1j * gains.mean.index_select(3, system.free.atom[P:])
    free = system.free.position[P:] - P
    left = system.slope[..., P:] - (cross @ gains.mean.unsqueeze(-1))[..., 0]
    slope = 2 * (gain.conj() * left).real.sum(2).to(real)
    follow = gains.covariance.detach() @ cross.mH  # how the gains follow a move
    curvature = _curvature(system, follow, gain)

    def flat(of_shape: Tensor) -> Tensor:
        padded = torch.nn.functional.pad(of_shape, (D - of_shape.shape[-1], 0))
        return padded.mT.flatten(2).index_select(2, free).to(real)

    def whole(x: Tensor) -> Tensor:
        return x.new_zeros(*x.shape[:2], D * P).index_copy(2, free, x).unflatten(2, (D, P)).mT

    prior = flat(1 / shape.variance)
    diagonal = curvature.diagonal(dim1=-2, dim2=-1).abs()
    held = prior + damping * (DAMPING * diagonal + REACH**-2)
    rigid = flat((~system.free.bends).unsqueeze(-1).expand_as(shape.mean))
    # Scaled to a unit diagonal, single precision will do.
    unit = (1 - rigid) * (diagonal + held.detach()).rsqrt()
    own = held.detach() * unit**2 + rigid
    matrix = add_diagonal(curvature * unit.unsqueeze(-1) * unit.unsqueeze(-2), own)
    factor, failed = torch.linalg.cholesky_ex(matrix)
    identity = torch.eye(len(free), dtype=real, device=unit.device)
    safe = identity * len(free) ** 0.5
    factor = torch.where(failed[..., None, None] > 0, safe, factor)
    root = torch.linalg.solve_triangular(
        factor, identity, upper=False, left=False
    )  # of the inverse

    def solve(rhs: Tensor) -> Tensor:
        return unit * (root.mT @ (root @ (unit * rhs).unsqueeze(-1)))[..., 0]

    step = solve(slope - prior * (flat(theta) - flat(shape.mean)))
    if held.requires_grad:  # adds zero, with the gradient that `held` has through the inverse
        step = step - solve((held - held.detach()) * step.detach())
    step = REACH * torch.tanh(length * step / REACH)
    learnt = (1 - own * root.square().sum(-2)).clamp(0, 1)
    mean = gains.mean - (follow @ (gain * step.unsqueeze(2)).unsqueeze(-1))[..., 0]
    return theta + whole(step), mean, whole(learnt)


@torch.no_grad()
def foreseen(system: System, older: Paths, paths: Paths) -> Tensor:
    """(B, Γ, 2) a step's observed energy by the Gram matrix, and by its diagonal."""
    gain, P = paths.gain.mT, paths.gain.shape[2]
    turn = (paths.theta - older.theta).mT.flatten(2).index_select(2, system.free.position[P:] - P)
    turn = 1j * gain.index_select(3, system.free.atom[P:]) * turn.unsqueeze(2)
    rise = (gain - older.gain.mT).unsqueeze(-1).to(system.gram.dtype)
    image = (system.gram * rise.mT).sum(-1, keepdim=True)
    shared = turn.unflatten(2, (system.features.shape[2], -1))
    turned = system.scale * (shared @ system.features.mT).flatten(2, 3)
    whole = real_inner(rise, image[..., :P, :], 3)
    whole = whole + real_inner(turn, turned + 2 * image[..., P:, 0], 2)
    parts = (system.gram, rise), (system.features, (system.scale.sqrt() * turn).unsqueeze(-1))
    alone = [(m.diagonal(dim1=-2, dim2=-1).real * energy(x)).sum((2, 3)) for m, x in parts]
    return torch.stack([whole, alone[0] + alone[1]], -1).to(paths.theta.dtype)


@torch.no_grad()
def update_shape(shape: Shape, theta: Tensor, learnt: Tensor, present: Tensor) -> Shape:
    """MacKay's rule: the variance stays near zero until the atoms' shapes ask for more."""
    first = theta.shape[-1] - shape.mean.shape[1]
    apart = (theta[..., first:] - shape.mean[:, None, None]) * present.unsqueeze(-1)
    count = learnt[..., first:].sum((1, 2)) + 1  # the last prior counts as one atom
    variance = (apart.square().sum((1, 2)) + shape.variance) / count
    return Shape(shape.mean + apart.sum((1, 2)) / count, variance.clamp_min(LEAST_SHAPE))
