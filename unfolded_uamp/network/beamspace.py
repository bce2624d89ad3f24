"""The beamspace layer: the block layer's alternation, under a prior across the surface.

Full posterior covariances take the place of ν_g and ν_h. They come from differences of large
matrices, so the layer works in complex128 whatever the capture's precision.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from unfolded_uamp.network.iterative import Unfolded, constants
from unfolded_uamp.network.noise import INITIAL_NOISE, MOST_FITTED
from unfolded_uamp.network.posterior import observe, structured_posterior, white_posterior
from unfolded_uamp.network.priors import BeamspacePrior, Context, Prior
from unfolded_uamp.network.problem import Problem
from unfolded_uamp.network.steps import StepController, StepSizes
from unfolded_uamp.system.signal import contract
from unfolded_uamp.system.validation import check_count

LEAST_NOISE = 1e-7
"""Keeps the covariances well enough conditioned; it limits the usable SNR to about 70 dB."""
TAIL_DECAY = 0.7
"""Past the trained depth the prior's updates shrink by this factor per layer, so it settles."""
FEATURES = 8


class BeamspaceState(NamedTuple):
    """J is the number of antenna directions that have a structured prior."""

    g: Tensor  # (B, N, M)
    h: Tensor  # (B, N, K)
    noise_variance: Tensor  # (B, 1)
    basis: Tensor  # (B, M, M) antenna directions, strongest first
    g_covariance: Tensor  # (B, N, N) summed over the antennas
    g_memory: Tensor  # (B, J, ...)
    h_memory: Tensor  # (B, K, ...)
    weak_power: Tensor  # (B, 1) the white prior of the other M - J directions
    unmodelled: Tensor  # (B, 1) signal power that g does not hold yet
    residual: Tensor  # (B, 1)
    improvement: Tensor  # (B, 1) the residual over the last one
    fitted: Tensor  # (B, 1) unknowns that the capture fixed, per observation


class BeamspaceSteps(NamedTuple):
    """Each is (B, 1), and 1 when untrained."""

    h_noise: Tensor
    g_noise: Tensor
    g_uncertainty: Tensor
    h_uncertainty: Tensor
    unmodelled: Tensor
    weak_power: Tensor


def observe_factor(
    problem: Problem, Q: Tensor, h: Tensor, h_covariance: Tensor, noise: Tensor
) -> tuple[Tensor, Tensor]:
    """What the capture says of g, averaged over h's posterior: z (B, N, M) and E (B, N, N)."""
    noise = noise.unsqueeze(-1)
    precision = problem.pilots.precise_gram * (h @ h.mH + h_covariance).mT / noise
    return observe(precision, contract(Q, h) / noise)


class BeamspaceLayer(nn.Module):
    """One iteration: the posterior of h and its prior's update, then the same for g."""

    def __init__(self, learnable: bool = True) -> None:
        super().__init__()
        names = BeamspaceSteps._fields
        self.step_sizes = StepSizes(names, (), names if learnable else ())

    def forward(
        self,
        state: BeamspaceState,
        problem: Problem,
        prior: Prior,
        context: Context,
        correction: Tensor | None = None,
        rate: float = 1.0,
    ) -> BeamspaceState:
        steps = BeamspaceSteps(*self.step_sizes(correction, state.residual))
        Q, surface, J = problem.precise_Q, context.surface, state.g_memory.shape[1]

        noise = steps.h_noise * state.noise_variance + steps.unmodelled * state.unmodelled
        covariance = steps.g_uncertainty.unsqueeze(-1) * state.g_covariance
        z, E = observe_factor(problem, Q.mT, state.g, covariance, noise)
        h = structured_posterior(z, E, prior, state.h_memory, surface)
        h_memory = prior(state.h_memory, h.evidence, context)

        covariance = steps.h_uncertainty.unsqueeze(-1) * h.covariance
        z, E = observe_factor(problem, Q, h.mean, covariance, steps.g_noise * state.noise_variance)
        z = z @ state.basis.conj()
        g = structured_posterior(z[..., :J], E, prior, state.g_memory, surface)
        g_memory = prior(state.g_memory, g.evidence, context._replace(is_g=True))

        g_mean, g_covariance, freedom = g.mean, g.covariance, g.freedom + h.freedom
        weak_power = steps.weak_power * state.weak_power
        if z.shape[2] > J:
            weak = white_posterior(z[..., J:], E, weak_power)
            g_mean, g_covariance = torch.cat([g_mean, weak.mean], 2), g_covariance + weak.covariance
            freedom, weak_power = freedom + weak.freedom, weak_power * weak.evidence
        g_mean = g_mean @ state.basis.mT

        dtype = problem.Y.dtype
        residual = problem.residual(g_mean.to(dtype), h.mean.to(dtype)).unsqueeze(-1).double()
        fitted = (freedom.unsqueeze(-1) / problem.Y[0].numel()).clamp(0, MOST_FITTED)
        return BeamspaceState(
            g=g_mean,
            h=h.mean,
            noise_variance=(residual / (1 - fitted)).clamp(LEAST_NOISE, 1),
            basis=state.basis,
            g_covariance=g_covariance,
            g_memory=torch.lerp(state.g_memory, g_memory, rate),
            h_memory=torch.lerp(state.h_memory, h_memory, rate),
            weak_power=torch.lerp(state.weak_power, weak_power, rate).clamp(1e-3 * LEAST_NOISE, 10),
            unmodelled=torch.zeros_like(residual),
            residual=residual,
            improvement=(residual + LEAST_NOISE) / (state.residual + LEAST_NOISE),
            fitted=fitted,
        )


class BeamspaceNetwork(Unfolded[BeamspaceState]):
    """`depth` beamspace layers that share one prior, then a tail layer that is safe to repeat.

    `directions` is how many antenna directions get the prior, `channels` the width of the default
    prior's network, and `hidden` that of the step controller.
    """

    max_iterations = 40

    def __init__(
        self,
        depth: int = 10,
        directions: int = 6,
        channels: int = 20,
        hidden: int = 16,
        learnable: bool = True,
        prior: Prior | None = None,
    ) -> None:
        super().__init__()
        check_count("model.depth", depth)
        check_count("model.directions", directions)
        check_count("model.channels", channels, 0)
        check_count("model.hidden", hidden, 0)
        if prior is not None and not isinstance(prior, Prior):
            raise ValueError("It needs a prior of the user's own: use uu.load(path, prior=...).")
        self.architecture = {
            "kind": "beamspace",
            "depth": depth,
            "directions": directions,
            "channels": channels,
            "hidden": hidden,
            "learnable": learnable,
            "prior": None if prior is None else "custom",
        }
        self.depth, self.directions = depth, directions
        self.prior = BeamspacePrior(channels if learnable else 0) if prior is None else prior
        self.layers = nn.ModuleList(BeamspaceLayer(learnable) for _ in range(depth + 1))
        self.controller = None
        if learnable and hidden:
            self.controller = StepController(FEATURES, hidden, len(BeamspaceSteps._fields))

    def start(self, problem: Problem, initial_h: Tensor | None = None) -> BeamspaceState:
        if problem.surface is None:
            raise ValueError("A beamspace network needs the surface: give surface=(rows, columns).")
        if initial_h is not None:
            raise ValueError("A beamspace network starts from G, so it cannot take initial_H.")
        N, M, K, L = problem.sizes
        X = problem.Y.detach().transpose(1, 2).flatten(2).to(torch.complex128)  # (B, M, LK)
        power, basis = (part.flip(-1) for part in torch.linalg.eigh(X @ X.mH / (L * K)))
        one = torch.ones_like(power[:, :1])
        # The weaker half of the directions that the capture can fill holds little but noise.
        filled = min(M, L * K)
        noise = power[:, filled // 2 :].mean(1, keepdim=True) if filled > 1 else INITIAL_NOISE * one
        noise = noise.clamp(1e-4, 1)
        power = (power - noise).clamp_min(0) + 0.1 * noise

        # Each element's scale is free. A g that is constant across the surface fixes it in the
        # way that leaves h sparse: multiplying by one path's response only shifts the beams.
        g = (power[:, :1].sqrt() * basis[..., 0]).unsqueeze(1).expand(-1, N, -1)
        J = min(self.directions, M)
        return BeamspaceState(
            g=g,
            h=g.new_zeros(len(g), N, K),
            noise_variance=noise,
            basis=basis,
            g_covariance=g.new_zeros(len(g), N, N),
            g_memory=self.prior.start(power[:, :J], problem.surface),
            h_memory=self.prior.start(one.expand(-1, K), problem.surface),
            weak_power=power[:, min(J, M - 1) :].mean(1, keepdim=True),
            unmodelled=power[:, 1:].sum(1, keepdim=True) / max(M - 1, 1),
            residual=one,
            improvement=one,
            fitted=0 * one,
        )

    def _features(self, state: BeamspaceState, problem: Problem, index: int) -> Tensor:
        """(B, FEATURES); the first three are the prior's too."""
        N, M, K, L = problem.sizes
        stage = 1 - 2 * min(index, self.depth) / self.depth
        noise = state.noise_variance.detach().log() / 3 + 1
        fixed = constants(noise, stage, math.log(2 * L / N), math.log(M / 16), math.log(K / 6))
        weak = (state.weak_power / state.noise_variance).log() / 3
        measured = torch.cat([state.improvement.log(), 3 * state.fitted, weak], 1).detach()
        return torch.cat([noise, fixed, measured], dim=1)

    def step(self, state: BeamspaceState, problem: Problem, index: int) -> BeamspaceState:
        assert problem.surface is not None
        features = self._features(state, problem, index)
        correction = None if self.controller is None else self.controller(features)
        context = Context(problem.surface, is_g=False, features=features[:, :3])
        rate = TAIL_DECAY ** max(0, index - self.depth)
        layer = self.layers[min(index, self.depth)]
        return layer(state, problem, self.prior, context, correction, rate)

    def step_sizes(self, state: BeamspaceState, problem: Problem, index: int) -> dict[str, Tensor]:
        features = self._features(state, problem, index)
        correction = None if self.controller is None else self.controller(features)
        sizes = self.layers[min(index, self.depth)].get_submodule("step_sizes")
        return dict(zip(BeamspaceSteps._fields, sizes(correction, state.residual), strict=True))

    def assess(self, state: BeamspaceState, problem: Problem) -> tuple[Tensor, Tensor]:
        return (state.residual / (1 - state.fitted))[:, 0], state.residual[:, 0]
