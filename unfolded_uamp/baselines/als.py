"""Alternating least squares in Gram form."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_uamp.network.iterative import Iterative
from unfolded_uamp.network.noise import INITIAL_NOISE, LEAST_SIGNAL, noise_step
from unfolded_uamp.network.problem import Problem
from unfolded_uamp.network.solve import solve_gram
from unfolded_uamp.network.start import spectral_start
from unfolded_uamp.system.signal import contract
from unfolded_uamp.system.tensors import TINY, energy, fixed_normal, real_inner, unit_rows
from unfolded_uamp.system.validation import check_choice, check_number


class AlternatingState(NamedTuple):
    g: Tensor  # (B, N, M)
    h: Tensor  # (B, N, K)
    noise_variance: Tensor  # (B, 1)


class Alternating(Iterative[AlternatingState]):
    """What ALS and VAMP share: a start for h, and a noise variance that is given or estimated."""

    max_iterations = 500

    def __init__(self, start: str = "spectral", noise_variance: float | None = None) -> None:
        super().__init__()
        check_choice("start", start, ("spectral", "random"))
        if noise_variance is not None:
            check_number("noise_variance", noise_variance, 0)
        self.prefers_more_antennas = self.spectral = start == "spectral"
        self.known_noise = noise_variance

    def start(self, problem: Problem, initial_h: Tensor | None = None) -> AlternatingState:
        N, M, K, _ = problem.sizes
        if initial_h is not None:
            h = unit_rows(initial_h)
        elif self.spectral:
            h = spectral_start(problem)
        else:
            h = fixed_normal(N, K, problem.Y).expand(len(problem.Y), N, K)
        scale = problem.scale.unsqueeze(-1)
        noise = torch.full_like(scale, INITIAL_NOISE)
        if self.known_noise is not None:
            noise = (self.known_noise**0.5 / scale).square().nan_to_num().clamp(problem.rounding, 1)
        return AlternatingState(h.new_zeros(len(h), N, M), h, noise)

    @staticmethod
    def prior_precision(state: AlternatingState) -> Tensor:
        """(B, 1) for either factor: together they carry the power that is not noise."""
        return (1 - state.noise_variance).clamp_min(LEAST_SIGNAL).rsqrt()

    @staticmethod
    def estimate_noise(
        problem: Problem, noise: Tensor, matched: Tensor, h: Tensor, ridge: Tensor
    ) -> Tensor:
        """(B, 1) from the residual of an h that solves its ridge system, per degree of freedom."""
        explained = real_inner(h, matched + ridge.unsqueeze(-1) * h, 2) / problem.Y[0].numel()
        residual = (1 - explained.unsqueeze(-1)).clamp_min(problem.rounding)
        return noise_step(noise, residual, problem.load)


class ALS(Alternating):
    """Each sweep solves for g, then for h, with two N x N Cholesky factorisations.

    The matched capture Q is formed once, so a sweep never touches Y. With `ridge`, the sweeps
    maximise the posterior under Gaussian priors; without, the likelihood.
    """

    def __init__(
        self, start: str = "spectral", noise_variance: float | None = None, ridge: bool = True
    ) -> None:
        super().__init__(start, noise_variance)
        check_choice("ridge", ridge, (True, False))
        self.ridge = ridge

    def step(self, state: AlternatingState, problem: Problem, index: int) -> AlternatingState:
        pilots = problem.pilots
        prior = state.noise_variance * self.prior_precision(state) if self.ridge else TINY
        guard = (problem.rounding * math.sqrt(pilots.N)) * pilots.exposure  # for singular systems

        ridge = guard * energy(state.h) + prior
        g = solve_gram(pilots, state.h, ridge, contract(problem.Q, state.h))
        ridge, matched = guard * energy(g) + prior, contract(problem.Q.mT, g)
        h = solve_gram(pilots, g, ridge, matched)

        noise = state.noise_variance
        if self.known_noise is None:
            noise = self.estimate_noise(problem, noise, matched, h, ridge)
        return AlternatingState(g, h, noise)
