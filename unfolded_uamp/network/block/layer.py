"""The block layer: UAMP's messages, with each factor's linear system solved instead of swept.

Units are those of `Problem`: Y, the rows of Φ and the prior of each channel have unit power.
docs/method.md derives the equations.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from unfolded_uamp.network.block.factor import Update, unmix, update_factor
from unfolded_uamp.network.noise import LEAST_SIGNAL, noise_step
from unfolded_uamp.network.problem import Problem
from unfolded_uamp.network.scalars import (
    Scalar,
    as_columns,
    at_least,
    at_most,
    detach,
    inner,
    log,
    per_trial,
    total_energy,
)
from unfolded_uamp.network.solve import prefers_gram
from unfolded_uamp.network.steps import StepSizes
from unfolded_uamp.system.tensors import TINY, row_energy

UNMIXING_SLACK = 0.03
"""Limits the unmixing of two elements with nearly one pattern."""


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


def unexplained(problem: Problem, h: Update) -> Scalar:
    """The mean of |Y - Z|², from what the solve for h explained."""
    assert h.explained is not None
    return at_least(1 - h.explained / problem.observations, problem.rounding)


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
    problem: Problem, state: BlockState, update: Update, steps: BlockSteps, first: bool
) -> tuple[Update, Tensor, Scalar]:
    """Go further than the solve went. Returns g, its whole change, and `unmix`'s crowding."""
    if first:  # the first g has no earlier one to extrapolate from
        return update, state.g_move, 0.0
    # A change along g_n only shifts that element's free scale, so it is left out.
    direction = update.mean * (update.energy + 1e-3).rsqrt()
    move = update.mean - state.g
    move = move.addcmul(torch.linalg.vecdot(direction, move).unsqueeze(-1), direction, value=-1)

    further = state.trust * steps.relaxation * move + state.trust * steps.momentum * state.g_move
    crowding: Scalar = 0.0
    if prefers_gram(problem):
        slack = steps.unmixing_slack * (UNMIXING_SLACK + state.s_variance / 2)
        unmixing, crowding = unmix(problem, direction, move, slack)
        further = further + state.trust * steps.unmixing * unmixing
    g = update.mean + further
    return update._replace(mean=g, energy=row_energy(g)), move + further, crowding


class Interference(NamedTuple):
    tau: Scalar  # τ = ν_s + σ²
    memory: Scalar  # ω, the weight of the Onsager term
    prior: Scalar  # τ / √(1 - σ²), the prior's part of the ridge


def interference(state: BlockState, steps: BlockSteps) -> Interference:
    """What the other elements leave uncertain acts as noise."""
    others, noise = steps.interference * state.s_variance, steps.noise * state.noise
    tau = others + noise
    memory = others / (others + noise / steps.onsager)
    return Interference(tau, memory, tau * at_least(1 - state.noise, LEAST_SIGNAL) ** -0.5)


def solve_g(problem: Problem, state: BlockState, seen: Interference, steps: BlockSteps) -> Update:
    """With the ridge λ_n = (K - 1) ν_h c_n + τ / √(1 - σ²)."""
    K, exposure = problem.sizes[2], problem.exposure
    ridge = (K - 1) * steps.g_uncertainty * state.h_variance * exposure + steps.g_prior * seen.prior
    diagonal = exposure * state.h_energy
    return update_factor(
        problem, problem.Q, state.g, state.h, diagonal, ridge, seen.memory, seen.tau
    )


def solve_h(
    problem: Problem, state: BlockState, g: Update, seen: Interference, steps: BlockSteps
) -> Update:
    """The mirror image of `solve_g`. It also says how much of Y the pair explains."""
    M, exposure = problem.sizes[1], problem.exposure
    ridge = (M - 1) * steps.h_uncertainty * g.variance * exposure + steps.h_prior * seen.prior
    Q, diagonal = problem.Q.mT, exposure * g.energy
    return update_factor(
        problem, Q, state.h, g.mean, diagonal, ridge, seen.memory, seen.tau, explain=True
    )


def cascaded_variance(
    problem: Problem, g: Update, h: Update, tau: Scalar
) -> tuple[Scalar, Scalar, Scalar]:
    """ν_s, the share of the unknowns that the capture fixed, and the mean power of an entry."""
    N, M, K, _ = problem.sizes
    # The variance of g_n h_nᵀ, combined with the message that the capture sends to it.
    variance = (h.variance.add(h.energy, alpha=1 / K) * g.variance).addcmul(
        g.energy, h.variance, value=1 / M
    )
    combined = variance / (variance * problem.exposure + tau)
    power = g.energy * h.energy  # of all M K entries
    learnt = per_trial((power / power.add(variance, alpha=M * K)).sum(1)) / N
    return tau * per_trial(combined.sum(1)) / N, learnt, per_trial(power.sum(1)) / (N * M * K)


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
        """The numbers are those of the steps in docs/method.md."""
        steps = BlockSteps(*self.step_sizes.scalars(correction, problem.scale))
        seen = interference(state, steps)  # 1
        g = solve_g(problem, state, seen, steps)  # 2
        g, move, crowding = extrapolate(problem, state, g, steps, first)  # 3
        h = solve_h(problem, state, g, seen, steps)  # 4
        s_variance, learnt, power = cascaded_variance(problem, g, h, seen.tau)  # 5
        residual = unexplained(problem, h)
        noise = update_noise(problem, state, residual, learnt)  # 6
        progress = observe_progress(problem, state, move, residual, crowding, power)
        return BlockState(
            g.mean, h.mean, h.variance, h.energy, move, noise, s_variance, residual, *progress
        )


def observe_progress(
    problem: Problem,
    state: BlockState,
    move: Tensor,
    residual: Scalar,
    crowding: Scalar,
    power: Scalar,
) -> tuple[Scalar, Scalar, Tensor]:
    """The state's last three fields. They carry no gradient."""
    N, M, _, _ = problem.sizes
    move, residual, last_residual = move.detach(), detach(residual), detach(state.residual)
    # An extrapolation that made the fit worse is trusted less, until the fit improves.
    grew = residual > 1.001 * last_residual + problem.rounding
    worse = grew.to(problem.scale.dtype) if isinstance(grew, Tensor) else float(grew)
    trust = worse * state.trust / 2 + (1 - worse) * at_most(state.trust + 0.05, 1)
    size = total_energy(move) + TINY
    turn = inner(move, state.g_move.detach())
    turn = turn * (size * state.move_size + TINY) ** -0.5
    ratios = residual / last_residual, size / (N * M), detach(crowding) + 1e-3
    progress = [log(ratio) / 3 for ratio in ratios] + [turn, detach(power)]
    return trust, size, as_columns(progress, problem.scale)
