"""The path layer: the block layer's alternation, with each side a short list of atoms.

Units are those of `Problem`. docs/method.md derives the steps.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from unfolded_uamp.network.paths.atoms import Paths, atoms, channel, correlate, free_unknowns, gram
from unfolded_uamp.network.paths.capture import back_project
from unfolded_uamp.network.paths.detect import cell_energy, detect
from unfolded_uamp.network.paths.gate import Gate, Verdict, threshold, weigh
from unfolded_uamp.network.paths.refine import (
    Shape,
    System,
    foreseen,
    move,
    pose,
    solve_gains,
    update_shape,
)
from unfolded_uamp.network.paths.state import (
    PathState,
    Side,
    View,
    context,
    design_of,
    view,
    with_residual,
)
from unfolded_uamp.network.steps import StepSizes
from unfolded_uamp.system.tensors import TINY, abs2, row_energy

SAFE = 1.3
"""A step may do this many times what was foreseen. At 2 it would gain nothing."""
EASING = 0.8
"""The share of a loading that is left after a step that did not need it."""
STATION_SLOTS = 1.5
"""G is seen by every user and antenna, so more of its paths stand out of the noise."""
STRONGEST = 2.0
"""An atom is expected to have at most this many times the power that its column receives. Without
that, one in a direction to which Φ is nearly blind could grow without limit."""
CLOSED = 0.03
"""An atom whose chance is below this gives up its slot."""


class PathSteps(NamedTuple):
    """Of one side. Each is (1, 1), and 1 when untrained."""

    threshold: Tensor
    own_precision: Tensor
    damping: Tensor
    length: Tensor
    shape: Tensor


STEPS = tuple(f"{side}_{name}" for side in "hg" for name in PathSteps._fields)


class Slots(NamedTuple):
    new: int
    """Candidates that a layer offers to each group."""
    most: int


def _shared(weight: Tensor, design: Tensor) -> tuple[Tensor, Tensor]:
    """(B, T, O) as about one pattern (B, 1, O) times a factor (B, T, 1) for each column.

    The factor keeps the column's whole information, to which a row of `design` adds its energy.
    """
    size = row_energy(design).mT
    scale = (weight * size).sum(2, keepdim=True)
    pattern = (weight / (scale + TINY)).sum(1, keepdim=True)
    return pattern / ((pattern * size).sum(2, keepdim=True) + TINY), scale


def bending(side: Side, P: int, least: float) -> Tensor:
    """(B, Γ, P) which atoms move their shapes: the first, since the slots are in order of worth."""
    spread = side.shape.variance.sum(1).view(-1, 1, 1) / max(side.shape.variance.shape[1], 1)
    worth = nn.functional.pad(side.worth, (0, P - side.worth.shape[2]))
    return worth * spread >= least


def linearise(side: Side, seen: View, state: PathState, candidates: int) -> tuple[Paths, System]:
    """The side's atoms with new candidates, and the likelihood about them."""
    axes, Psi = state.axes, state.capture.Psi.detach()
    back = back_project(seen.other, seen.weight.unsqueeze(1) * seen.residual, Psi)
    design, weight = design_of(seen, state)
    paths, effort, scale = side.paths, state.effort, torch.ones_like(weight[..., :1])
    if seen.is_station and effort.shares_gram:
        weight, scale = _shared(weight, design)
    if candidates:
        energy = cell_energy(design, weight, axes, state.is_even) * scale[..., None, None] + TINY
        found = detect(paths, back, energy, side.shape.mean, candidates, axes, effort.interpolates)
        paths = paths.join(found)
    free = free_unknowns(bending(side, paths.gain.shape[2], effort.bends_from), axes)
    own = atoms(paths.theta.detach(), axes)
    products, correlation = gram(own, design, weight, free, axes), correlate(own, back, axes)
    scale = scale.unflatten(1, (paths.gain.shape[1], -1))
    loading = side.loading.clamp_min(effort.loading * (len(axes.bins) > 1))
    return paths, pose(products, scale, correlation, paths.gain, loading, free)


def prune(paths: Paths, verdict: Verdict, most: int) -> tuple[Tensor, Tensor]:
    """The slots (B, Γ, P') of the `most` best atoms that are open, and (B, Γ, P) 1 for those."""
    worth = verdict.worth.detach() * (verdict.chance > CLOSED) * paths.power.any(-1)
    best, kept = worth.topk(max(1, min(most, int((worth > 0).sum(2).max()))))
    return kept, torch.zeros_like(worth).scatter(2, kept, (best > 0).to(worth.dtype))


def refine(
    paths: Paths, system: System, verdict: Verdict, present: Tensor, shape: Shape, steps: PathSteps
) -> tuple[Paths, Tensor, Tensor]:
    """The moved atoms, and the learnt shares of their gains (B, Γ, T, P) and θ (B, Γ, P, D)."""
    power = verdict.power * present.unsqueeze(2)
    gains = solve_gains(system, power)
    mean, variance = (part[:, None, None].expand(*present.shape, -1) for part in shape)
    prior = Shape(mean, steps.shape * verdict.bend.unsqueeze(-1) * variance)
    theta, gain, learnt = move(system, gains, paths.theta, prior, steps.damping, steps.length)
    moved = Paths(theta, gain.mT.to(paths.gain.dtype), power.mT.to(theta.dtype))
    return moved, gains.learnt.to(theta.dtype), learnt


@torch.no_grad()
def reload(loading: Tensor, step: Tensor, before: View, residual: Tensor) -> Tensor:
    """Across a band the Gram matrix is only a sketch, and a step that it underrates overshoots.

    So load it until it foresees about what the last step did, and then ease off.
    """
    residual = residual.transpose(2, 3) if before.is_station else residual
    done = (before.weight * abs2(residual - before.residual).sum(1)).sum((1, 3))
    done = done.unflatten(1, (loading.shape[1], -1)).sum(2)
    whole, alone = step.unbind(-1)
    needed = loading + (done / SAFE - whole) / (alone + TINY)
    return torch.maximum(needed, EASING * loading).clamp(0, 1)


def update_side(
    state: PathState, is_station: bool, gate: Gate, steps: PathSteps, slots: Slots, stage: float
) -> PathState:
    """Written for either side. The numbers are those of the steps in docs/method.md."""
    side, seen = state.station if is_station else state.users, view(state, is_station)  # 1
    axes, columns = state.axes, seen.columns.view(-1, 1, 1)
    paths, system = linearise(side, seen, state, slots.new)  # 2
    evidence = weigh(system, solve_gains(system, paths.power.mT.double()), steps.own_precision)
    level = steps.threshold * threshold(columns, len(axes.bins) * axes.space.shape[1])
    verdict = gate(evidence, paths.theta, level, context(side, seen, stage), axes)  # 3
    ceiling = STRONGEST * seen.received.view(*verdict.power.shape[:3], 1)
    verdict = verdict._replace(power=verdict.power.clamp_max(ceiling))
    kept, present = prune(paths, verdict, slots.most)
    moved, of_gains, of_theta = refine(paths, system, verdict, present, side.shape, steps)  # 4
    bent = (present * system.free.bends).to(of_theta.dtype)
    shape = update_shape(side.shape, moved.theta, of_theta, bent)  # 5

    freedom = of_gains.sum(3) + of_theta.sum((2, 3)).unsqueeze(2) / (2 * columns)
    freedom = freedom.detach().flatten(1)
    step, moved = foreseen(system, paths, moved), moved.take(kept)
    worth = (verdict.worth.detach() * present).gather(2, kept).to(of_theta.dtype)
    side = Side(moved, shape, channel(moved, axes), freedom, side.loading, worth)
    state = with_residual(state.holding(side, is_station))  # 6
    loading = reload(side.loading, step / state.capture.share, seen, state.residual)
    return state.holding(side._replace(loading=loading), is_station)


class PathLayer(nn.Module):
    """One iteration: the users' atoms given the station's, then the station's given the users'."""

    def __init__(self, learnable: bool = True) -> None:
        super().__init__()
        self.step_sizes = StepSizes(STEPS, (), STEPS if learnable else ())

    def forward(
        self, state: PathState, gate: Gate, slots: Slots, stage: float, fade: float = 1.0
    ) -> PathState:
        """`stage` runs from -1 to 1 over the layers, and `fade` shortens the atoms' moves."""
        sizes, half = self.step_sizes(None, state.noise_variance), len(PathSteps._fields)
        of_h, of_g = PathSteps(*sizes[:half]), PathSteps(*sizes[half:])
        of_h, of_g = (steps._replace(length=fade * steps.length) for steps in (of_h, of_g))
        state = update_side(state, False, gate, of_h, slots, stage)
        if state.knows_g:
            return state
        slots = Slots(*(math.ceil(STATION_SLOTS * count) for count in slots))
        return update_side(state, True, gate, of_g, slots, stage)
