"""The block layer: UAMP's messages, with each factor's linear system solved instead of swept.

Units are those of `Problem`: Y, the rows of Φ and the prior of each channel have unit power.
docs/method.md derives the equations.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from unfolded_uamp.network.factor import Update, unmix, update_factor
from unfolded_uamp.network.iterative import Unfolded
from unfolded_uamp.network.noise import INITIAL_NOISE, LEAST_SIGNAL, MOST_FITTED, noise_step
from unfolded_uamp.network.problem import Problem
from unfolded_uamp.network.scalars import (
    Scalar,
    as_columns,
    at_least,
    at_most,
    detach,
    log,
    per_trial,
)
from unfolded_uamp.network.solve import prefers_gram
from unfolded_uamp.network.start import spectral_start
from unfolded_uamp.network.steps import StepController, StepSizes
from unfolded_uamp.system.tensors import TINY, energy, real_inner, row_energy, unit_rows
from unfolded_uamp.system.validation import check_count

UNMIXING_SLACK = 0.03
"""Limits the unmixing of two elements with nearly one pattern."""
SIGNIFICANCE = 3.0
"""A signal share of fewer standard errors than this is answered with zero."""
FEATURES = 13


class BlockState(NamedTuple):
    g: Tensor  # (B, N, M)
    h: Tensor  # (B, N, K)
    h_variance: Tensor  # (B, N, 1) ν_h
    h_energy: Tensor  # (B, N, 1) ‖h_n‖²
    g_move: Tensor  # (B, N, M) the last change of g
    noise: Scalar  # σ²
    s_variance: Scalar  # ν_s, of an entry of the cascaded channel
    residual: Scalar  # mean |Y - Z|²
    trust: Scalar  # in [0, 1]; throttles the extrapolation of g
    move_size: Scalar  # ‖g_move‖²
    progress: Tensor  # (B, 5) what the controller is told of the last layer

    @property
    def noise_variance(self) -> Tensor:
        return as_columns([self.noise], self.h_energy)


class BlockSteps(NamedTuple):
    """Untrained, the last two are 0 and the others 1."""

    interference: Scalar
    noise: Scalar
    onsager: Scalar
    g_uncertainty: Scalar
    g_prior: Scalar
    h_uncertainty: Scalar
    h_prior: Scalar
    unmixing: Scalar
    unmixing_slack: Scalar
    relaxation: Scalar
    momentum: Scalar


SCALES, SHIFTS = BlockSteps._fields[:-2], BlockSteps._fields[-2:]
TRANSIENT = BlockSteps._fields[-4:]
"""The steps that scale a change of g. They vanish at a fixed point, so they cannot move it."""


def update_noise(problem: Problem, state: BlockState, residual: Scalar, learnt: Scalar) -> Scalar:
    """The residual per degree of freedom that the fit left.

    `learnt` is the share of the unknowns that the capture fixed, not the prior.
    """
    N, _, _, L = problem.sizes
    if problem.load >= 1 and L >= N:
        # Exactly determined: any residual is the prior's own doing, so head for least squares.
        return at_least(at_most(residual, state.noise / 2), problem.rounding)
    # UAMP's own figure, ν_p / τ, is the larger one at low SNR, where the fit also chases noise.
    predicted = state.s_variance / (state.s_variance + state.noise)
    fitted = at_least(problem.load * learnt, at_most(predicted, problem.load))
    return noise_step(state.noise, residual, fitted)


def extrapolate(
    problem: Problem, state: BlockState, update: Update, steps: BlockSteps
) -> tuple[Tensor, Tensor, Scalar]:
    """Go further than the solve went. Returns g, its whole change, and `unmix`'s crowding."""
    # A change along g_n only shifts that element's free scale, so it is left out.
    direction = update.mean * (update.energy + 1e-3).rsqrt()
    move = update.mean - state.g
    move = move - (direction.conj() * move).sum(-1, keepdim=True) * direction

    further = state.trust * steps.relaxation * move + state.trust * steps.momentum * state.g_move
    crowding = 0.0
    if prefers_gram(problem):
        slack = steps.unmixing_slack * (UNMIXING_SLACK + state.s_variance / 2)
        unmixing, crowding = unmix(problem, direction, move, slack)
        further = further + state.trust * steps.unmixing * unmixing
    return update.mean + further, move + further, crowding


class BlockLayer(nn.Module):
    """One iteration. `learnable` names the step sizes that training may change."""

    def __init__(self, learnable: tuple[str, ...] = BlockSteps._fields) -> None:
        super().__init__()
        self.step_sizes = StepSizes(SCALES, SHIFTS, learnable)

    def forward(
        self,
        state: BlockState,
        problem: Problem,
        correction: Tensor | None = None,
        first: bool = False,
    ) -> BlockState:
        N, M, K, L = problem.sizes
        exposure = problem.pilots.exposure.unsqueeze(-1)  # (N, 1) c_n
        steps = BlockSteps(*self.step_sizes.scalars(correction, problem.scale))

        # What the other elements leave uncertain acts as noise: τ = ν_p + σ².
        interference = steps.interference * state.s_variance
        noise = steps.noise * state.noise
        tau = interference + noise
        memory = interference / (interference + noise / steps.onsager)
        prior = tau * at_least(1 - state.noise, LEAST_SIGNAL) ** -0.5

        ridge = (K - 1) * steps.g_uncertainty * state.h_variance * exposure + steps.g_prior * prior
        diagonal = exposure * state.h_energy
        update = update_factor(problem, problem.Q, state.g, state.h, diagonal, ridge, memory, tau)
        g, g_variance, g_energy, _ = update

        move, crowding = state.g_move, 0.0
        if not first:  # the first g has no earlier one to extrapolate from
            g, move, crowding = extrapolate(problem, state, update, steps)
            g_energy = row_energy(g)

        ridge = (M - 1) * steps.h_uncertainty * g_variance * exposure + steps.h_prior * prior
        h, h_variance, h_energy, explained = update_factor(
            problem, problem.Q.mT, state.h, g, exposure * g_energy, ridge, memory, tau, explain=True
        )
        assert explained is not None
        residual = at_least(1 - explained / (L * M * K), problem.rounding)

        # The variance of g_n h_nᵀ, combined with the message that the capture sends to it.
        variance = (h_variance.add(h_energy, alpha=1 / K) * g_variance).addcmul(
            g_energy, h_variance, value=1 / M
        )
        combined = variance / (variance * exposure + tau)
        power = g_energy * h_energy / (M * K)
        s_variance = tau * per_trial(combined.sum(1)) / N
        learnt = per_trial((power / (power + variance)).sum(1)) / N

        return BlockState(
            g,
            h,
            h_variance,
            h_energy,
            move,
            update_noise(problem, state, residual, learnt),
            s_variance,
            residual,
            *observe_progress(problem, state, move, residual, crowding, power),
        )


def observe_progress(
    problem: Problem,
    state: BlockState,
    move: Tensor,
    residual: Scalar,
    crowding: Scalar,
    power: Tensor,
) -> tuple[Scalar, Scalar, Tensor]:
    """The state's last three fields. They carry no gradient."""
    N, M, _, _ = problem.sizes
    move, residual, last_residual = move.detach(), detach(residual), detach(state.residual)
    # An extrapolation that made the fit worse is trusted less, until the fit improves.
    worse = 1.0 * (residual > 1.001 * last_residual + problem.rounding)
    trust = worse * state.trust / 2 + (1 - worse) * at_most(state.trust + 0.05, 1)
    size = per_trial(energy(move, 2)) + TINY
    turn = per_trial(real_inner(move, state.g_move.detach(), 2))
    turn = turn * (size * state.move_size + TINY) ** -0.5
    ratios = residual / last_residual, size / (N * M), detach(crowding) + 1e-3
    progress = [log(ratio) / 3 for ratio in ratios] + [turn, per_trial(power.detach().sum(1)) / N]
    return trust, size, as_columns(progress, problem.scale)


class BlockNetwork(Unfolded[BlockState]):
    """`depth` block layers from the spectral start, then a tail layer that is safe to repeat.

    The tail can learn only the `TRANSIENT` steps, so it keeps the analytic fixed points.
    `hidden` is the width of the step controller; 0 leaves it out.
    """

    max_iterations = 300
    prefers_more_antennas = True

    def __init__(self, depth: int = 8, hidden: int = 48, learnable: bool = True) -> None:
        super().__init__()
        check_count("model.depth", depth)
        check_count("model.hidden", hidden, 0)
        self.architecture = {"kind": "block", "depth": depth, "hidden": hidden}
        self.architecture["learnable"] = learnable
        self.depth, self.acceleration = depth, 4.0 if learnable else 2.0
        names = BlockSteps._fields if learnable else ()
        self.layers = nn.ModuleList(BlockLayer(names) for _ in range(depth))
        self.layers.append(BlockLayer(TRANSIENT if learnable else ()))
        self.controller = None
        if learnable and hidden:
            self.controller = StepController(FEATURES, hidden, len(names))

    def start(self, problem: Problem, initial_h: Tensor | None = None) -> BlockState:
        N, M, _, _ = problem.sizes
        h = spectral_start(problem) if initial_h is None else unit_rows(initial_h)
        g = h.new_zeros(len(h), N, M)
        one, size = per_trial(torch.ones_like(problem.scale)), row_energy(h)
        progress = size.new_zeros(len(h), 5)
        scalars = INITIAL_NOISE * one, one, one, one, 0 * one
        return BlockState(g, h, torch.ones_like(size), size, g, *scalars, progress)

    def _correction(self, state: BlockState, problem: Problem, index: int) -> Tensor | None:
        if self.controller is None:
            return None
        N, M, K, L = problem.sizes
        features = [log(detach(x)) / 3 + 1 for x in (state.s_variance, state.noise)]
        features += [math.log(x) / 2 for x in (N / L, M / 16, K / 16, problem.load)]
        features += [2 / (1 + min(index, self.depth)), float(not prefers_gram(problem))]
        return self.controller(torch.cat([state.progress, as_columns(features, problem.scale)], 1))

    def step(self, state: BlockState, problem: Problem, index: int) -> BlockState:
        layer = self.layers[min(index, self.depth)]
        return layer(state, problem, self._correction(state, problem, index), first=index == 0)

    def step_sizes(self, state: BlockState, problem: Problem, index: int) -> dict[str, Tensor]:
        sizes = self.layers[min(index, self.depth)].get_submodule("step_sizes")
        values = sizes(self._correction(state, problem, index), problem.scale)
        return dict(zip(BlockSteps._fields, values, strict=True))

    def conclude(self, state: BlockState, problem: Problem) -> BlockState:
        """Shrink an estimate whose signal could be chance, as a small capture's often is."""
        fitted = min(problem.load, MOST_FITTED)
        # The variance of the estimated signal share 1 - σ², over σ⁴.
        spread = fitted / (1 - fitted) / math.prod(problem.Y.shape[1:])
        doubt = SIGNIFICANCE**2 * spread * (state.noise / (1.001 - state.noise)) ** 2
        return state._replace(g=state.g * at_least(1 - doubt, 0))

    def assess(self, state: BlockState, problem: Problem) -> tuple[Tensor, Tensor]:
        figures = [state.noise / state.residual, state.residual]
        ratio, residual = as_columns(figures, problem.scale).unbind(1)
        if residual.min() < 100 * problem.rounding:  # the layers' shortcut has lost its digits
            residual = problem.residual(state.g, state.h)
        return ratio * residual, residual
