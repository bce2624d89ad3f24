"""The beamspace layer: the block layer's alternation, under a prior across the surface.

Full posterior covariances take the place of ν_g and ν_h. They come from differences of large
matrices, so the layer works in complex128 whatever the capture's precision.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from unfolded_uamp.network.beamspace.posterior import observe, structured_posterior, white_posterior
from unfolded_uamp.network.noise import MOST_FITTED
from unfolded_uamp.network.priors import Context, Prior
from unfolded_uamp.network.problem import Problem
from unfolded_uamp.network.steps import StepSizes
from unfolded_uamp.system.signal import contract

LEAST_NOISE = 1e-7
"""Keeps the covariances well enough conditioned; it limits the usable SNR to about 70 dB."""


class BeamspaceState(NamedTuple):
    """J is the number of antenna directions that have a structured prior."""

    g: Tensor  # (B, N, M)
    h: Tensor  # (B, N, K)
    noise_variance: Tensor  # (B, 1)
    basis: Tensor  # (B, M, M) antenna directions, strongest first
    g_covariance: Tensor  # (B, N, N) summed over the antennas
    h_variance: Tensor  # (B, N) summed over the users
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
            h_variance=h.covariance.diagonal(dim1=1, dim2=2).real.clamp_min(0),
            g_memory=torch.lerp(state.g_memory, g_memory, rate),
            h_memory=torch.lerp(state.h_memory, h_memory, rate),
            weak_power=torch.lerp(state.weak_power, weak_power, rate).clamp(1e-3 * LEAST_NOISE, 10),
            unmodelled=torch.zeros_like(residual),
            residual=residual,
            improvement=(residual + LEAST_NOISE) / (state.residual + LEAST_NOISE),
            fitted=fitted,
        )
