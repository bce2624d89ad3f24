"""The block layer: UAMP's messages, with each factor's linear system solved instead of swept.

Units are those of `Problem`: Y, the rows of Φ and the prior of each channel have unit power.
docs/method.md derives the equations.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from unfolded_uamp.network.iterative import Unfolded, constants
from unfolded_uamp.network.problem import Problem
from unfolded_uamp.network.solve import prefers_gram, solve_gram, solve_matrix_free
from unfolded_uamp.network.start import spectral_start
from unfolded_uamp.network.steps import StepController, StepSizes
from unfolded_uamp.system.signal import contract
from unfolded_uamp.system.tensors import TINY, energy, real_inner, unit_rows
from unfolded_uamp.system.validation import check_count

INITIAL_NOISE = 0.1
LEAST_SIGNAL = 0.02
"""The prior keeps this share of the received power, so that an estimate can recover from zero."""
MOST_FITTED = 0.9
"""The noise estimate assumes that the fit absorbed at most this share of the noise."""
UNMIXING_SLACK = 0.03
"""Limits the unmixing of two elements with nearly one pattern."""
CROWDING_WEIGHT = 4.0
"""Halves the unmixing where the pairs of an element overlap by a quarter in all."""
SIGNIFICANCE = 3.0
"""A signal share of fewer standard errors than this is answered with zero."""
FEATURES = 13


class BlockState(NamedTuple):
    g: Tensor  # (B, N, M)
    h: Tensor  # (B, N, K)
    noise_variance: Tensor  # (B, 1) σ²
    h_variance: Tensor  # (B, N) ν_h
    s_variance: Tensor  # (B, 1) ν_s, of an entry of the cascaded channel
    g_move: Tensor  # (B, N, M) the last change of g
    residual: Tensor  # (B, 1) mean |Y - Z|²
    trust: Tensor  # (B, 1) in [0, 1]; throttles the extrapolation of g
    progress: Tensor  # (B, 5) what the controller is told of the last layer


class BlockSteps(NamedTuple):
    """Each is (B, 1). Untrained, the last two are 0 and the others 1."""

    interference: Tensor
    noise: Tensor
    onsager: Tensor
    g_uncertainty: Tensor
    g_prior: Tensor
    h_uncertainty: Tensor
    h_prior: Tensor
    unmixing: Tensor
    unmixing_slack: Tensor
    relaxation: Tensor
    momentum: Tensor


SCALES, SHIFTS = BlockSteps._fields[:-2], BlockSteps._fields[-2:]
TRANSIENT = BlockSteps._fields[-4:]
"""The steps that scale a change of g. They vanish at a fixed point, so they cannot move it."""


class Update(NamedTuple):
    mean: Tensor  # (B, N, M)
    variance: Tensor  # (B, N)
    explained: Tensor | None  # (B,) ‖Y‖² - ‖Y - Z‖², if asked for


def update_factor(
    problem: Problem,
    Q: Tensor,
    g: Tensor,
    h: Tensor,
    ridge: Tensor,
    memory: Tensor,
    tau: Tensor,
    explain: bool = False,
) -> Update:
    """Solve (C ∘ h* hᵀ + diag(ridge)) g' = Q h* + memory ridge g; `memory` is the Onsager term.

    Written for g: Q is (B, N, M, K), ridge is (B, N), memory and tau are (B, 1).
    """
    pilots = problem.pilots
    matched = contract(Q, h)
    diagonal = pilots.exposure * energy(h)
    # A pull towards the old value keeps a singular system solvable, and biases no fixed point.
    guard = (4 * problem.rounding * math.sqrt(pilots.N)) * diagonal
    pull = torch.addcmul(guard, memory, ridge).unsqueeze(-1) * g
    ridge, rhs = ridge + guard, matched + pull
    gain = None
    if prefers_gram(problem):
        mean = solve_gram(pilots, h, ridge, rhs)
    else:
        mean, gain = solve_matrix_free(pilots, h, ridge, rhs, g)
    explained = None
    if explain:
        gain = real_inner(mean, rhs, 2) if gain is None else gain
        explained = gain + real_inner(mean, ridge.unsqueeze(-1) * mean - 2 * pull, 2)
    return Update(mean, tau / (diagonal + ridge), explained)


def unmix(
    problem: Problem, direction: Tensor, move: Tensor, slack: Tensor
) -> tuple[Tensor, Tensor]:
    """The further step (B, N, M) that separates elements with like patterns, and their crowding.

    Adding some g_j to g_n is almost undone by taking some h_n from h_j. With h held fixed, the
    solve therefore covers only the share 1 - ρ of the way along g_j, where ρ is the likeness of
    the two patterns. This step adds the rest, pair by pair; `direction` is g with unit rows.
    """
    likeness = problem.pilots.likeness
    weight = likeness.square() / ((1 + slack.unsqueeze(-1)) - likeness)  # (B, N, N)
    # Pairs are independent only for orthogonal g_j; as they overlap, their steps would add up.
    N = move.shape[1]
    overlap = (energy(direction.mH @ direction, 2) - N).clamp_min(0) / max(N * (N - 1), 1)
    crowding = overlap.unsqueeze(-1) * weight.sum(-1)  # (B, N)
    step = (weight * (move @ direction.mH)) @ direction
    return step / (1 + CROWDING_WEIGHT * crowding).unsqueeze(-1), crowding.mean(1, keepdim=True)


def update_noise(problem: Problem, state: BlockState, residual: Tensor, learnt: Tensor) -> Tensor:
    """(B, 1) the residual per degree of freedom that the fit left.

    `learnt` (B, N) is the share of each element's unknowns that the capture fixed, not the prior.
    """
    N, _, _, L = problem.sizes
    if problem.load >= 1 and L >= N:
        # Exactly determined: any residual is the prior's own doing, so head for least squares.
        return torch.minimum(residual, state.noise_variance / 2).clamp_min(problem.rounding)
    counted = problem.load * learnt.mean(1, keepdim=True)
    # UAMP's own figure, ν_p / τ, is the larger one at low SNR, where the fit also chases noise.
    predicted = state.s_variance / (state.s_variance + state.noise_variance)
    fitted = torch.maximum(counted, predicted.clamp_max(problem.load))
    return (residual / (1 - fitted.clamp_max(MOST_FITTED))).clamp_max(1)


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
        exposure = problem.pilots.exposure
        steps = BlockSteps(*self.step_sizes(correction, state.residual))

        # What the other elements leave uncertain acts as noise: τ = ν_p + σ².
        interference = steps.interference * state.s_variance
        noise = steps.noise * state.noise_variance
        tau = interference + noise
        memory = interference / (interference + noise / steps.onsager)
        prior = tau * (1 - state.noise_variance).clamp_min(LEAST_SIGNAL).rsqrt()

        ridge = (K - 1) * steps.g_uncertainty * state.h_variance * exposure + steps.g_prior * prior
        g, g_variance, _ = update_factor(problem, problem.Q, state.g, state.h, ridge, memory, tau)

        move, crowding = state.g_move, torch.zeros_like(tau)
        if not first:  # the first g has no earlier one to extrapolate from
            # A change along g_n only shifts that element's free scale, so it is left out.
            direction = g * (energy(g) + 1e-3).rsqrt().unsqueeze(-1)
            move = g - state.g
            move = move - torch.linalg.vecdot(direction, move).unsqueeze(-1) * direction
            further = steps.relaxation.unsqueeze(-1) * move
            further = further + steps.momentum.unsqueeze(-1) * state.g_move
            if prefers_gram(problem):
                slack = steps.unmixing_slack * (UNMIXING_SLACK + state.s_variance / 2)
                unmixing, crowding = unmix(problem, direction, move, slack)
                further = further + steps.unmixing.unsqueeze(-1) * unmixing
            further = state.trust.unsqueeze(-1) * further
            g, move = g + further, move + further

        ridge = (M - 1) * steps.h_uncertainty * g_variance * exposure + steps.h_prior * prior
        h, h_variance, explained = update_factor(
            problem, problem.Q.mT, state.h, g, ridge, memory, tau, explain=True
        )
        assert explained is not None
        residual = (1 - explained.unsqueeze(-1) / (L * M * K)).clamp_min(problem.rounding)

        # The variance of g_n h_nᵀ, combined with the message that the capture sends to it.
        g_power, h_power = energy(g) / M, energy(h) / K
        variance = g_power * h_variance + (h_power + h_variance) * g_variance
        s_variance = (variance / (1 + variance * exposure / tau)).mean(1, keepdim=True)

        power = g_power * h_power
        noise_variance = update_noise(problem, state, residual, power / (power + variance))

        with torch.no_grad():
            # An extrapolation that made the fit worse is trusted less, until the fit improves.
            worse = residual > 1.001 * state.residual + problem.rounding
            trust = torch.where(worse, state.trust / 2, (state.trust + 0.05).clamp_max(1))
            size = energy(move, 2).unsqueeze(-1) + TINY
            turn = real_inner(move, state.g_move, 2).unsqueeze(-1)
            turn = turn * (size * energy(state.g_move, 2).unsqueeze(-1) + TINY).rsqrt()
            ratios = torch.cat([residual / state.residual, size / (N * M), crowding + 1e-3], 1)
            progress = torch.cat([ratios.log() / 3, turn, power.mean(1, keepdim=True)], dim=1)

        return BlockState(
            g, h, noise_variance, h_variance, s_variance, move, residual, trust, progress
        )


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
        one = torch.ones_like(problem.scale).unsqueeze(-1)
        progress = one.new_zeros(len(h), 5)
        return BlockState(g, h, INITIAL_NOISE * one, one.expand(-1, N), one, g, one, one, progress)

    def _correction(self, state: BlockState, problem: Problem, index: int) -> Tensor | None:
        if self.controller is None:
            return None
        N, M, K, L = problem.sizes
        logs = (math.log(x) / 2 for x in (N / L, M / 16, K / 16, problem.load))
        stage = 2 / (1 + min(index, self.depth))
        fixed = constants(state.residual, *logs, stage, float(not prefers_gram(problem)))
        variances = torch.cat([state.s_variance, state.noise_variance], 1).detach().log() / 3 + 1
        return self.controller(torch.cat([state.progress, variances, fixed], dim=1))

    def step(self, state: BlockState, problem: Problem, index: int) -> BlockState:
        layer = self.layers[min(index, self.depth)]
        return layer(state, problem, self._correction(state, problem, index), first=index == 0)

    def step_sizes(self, state: BlockState, problem: Problem, index: int) -> dict[str, Tensor]:
        sizes = self.layers[min(index, self.depth)].get_submodule("step_sizes")
        values = sizes(self._correction(state, problem, index), state.residual)
        return dict(zip(BlockSteps._fields, values, strict=True))

    def conclude(self, state: BlockState, problem: Problem) -> BlockState:
        """Shrink an estimate whose signal could be chance, as a small capture's often is."""
        fitted, noise = min(problem.load, MOST_FITTED), state.noise_variance
        # The variance of the estimated signal share 1 - σ², over σ⁴.
        spread = fitted / (1 - fitted) / math.prod(problem.Y.shape[1:])
        doubt = SIGNIFICANCE**2 * spread * (noise / (1.001 - noise)).square()
        return state._replace(g=state.g * (1 - doubt).clamp_min(0).unsqueeze(-1))

    def assess(self, state: BlockState, problem: Problem) -> tuple[Tensor, Tensor]:
        residual = state.residual[:, 0]
        if residual.min() < 100 * problem.rounding:  # the layers' shortcut has lost its digits
            residual = problem.residual(state.g, state.h)
        return state.noise_variance[:, 0] * residual / state.residual[:, 0], residual
