"""A reconstruction of the paper's VAMP peer (Wei et al., 2021), whose code is not public.

It alternates EM-tuned VAMP with a Gaussian prior over the two linear problems. With that prior
VAMP's fixed point is the linear MMSE estimate, so the result lies close to ALS with a ridge.
"""

import torch
from torch import Tensor

from unfolded_uamp.baselines.als import Alternating, AlternatingState
from unfolded_uamp.network.problem import Problem
from unfolded_uamp.network.solve import normal_matrix
from unfolded_uamp.system.signal import contract
from unfolded_uamp.system.tensors import TINY, energy

INNER_ITERATIONS = 3
LARGEST_PRECISION = 1e3
"""Keeps EM from shrinking a factor to exactly zero, from where it could not return."""


def vamp(normal: Tensor, matched: Tensor, noise: Tensor, prior: Tensor) -> tuple[Tensor, Tensor]:
    """Solve for x (B, N, M), given AᴴA (B, N, N), Aᴴy, and σ² and the prior's precision (B, 1).

    Returns x, and the ridge (B, 1) under which it is the least-squares solution.
    """
    eigenvalues, V = torch.linalg.eigh(normal)
    floor = torch.finfo(eigenvalues.dtype).eps * eigenvalues[:, -1:]
    gains = torch.maximum(eigenvalues, floor) / noise
    rotated = V.mH @ matched / noise.unsqueeze(-1)  # a white prior is the same in V's basis
    for _ in range(INNER_ITERATIONS):
        # The linear stage. A Gaussian denoiser's extrinsic message to it is the prior itself.
        used, x = prior, rotated / (gains + prior).unsqueeze(-1)
        divergence = (prior / (gains + prior)).mean(1, keepdim=True).clamp(TINY, 1 - 1e-6)
        precision = prior * (1 - divergence) / divergence
        extrinsic = x / (1 - divergence).unsqueeze(-1)
        # The denoiser, and the EM step for the prior's variance.
        x = extrinsic * (precision / (precision + prior)).unsqueeze(-1)
        power = energy(x, 2).unsqueeze(-1) / x[0].numel() + 1 / (precision + prior)
        prior = (1 / power).clamp_max(LARGEST_PRECISION)
    return V @ x, used * noise


class VAMP(Alternating):
    def step(self, state: AlternatingState, problem: Problem, index: int) -> AlternatingState:
        pilots, noise, prior = problem.pilots, state.noise_variance, self.prior_precision(state)
        g, _ = vamp(normal_matrix(pilots, state.h), contract(problem.Q, state.h), noise, prior)
        matched = contract(problem.Q.mT, g)
        h, ridge = vamp(normal_matrix(pilots, g), matched, noise, prior)
        if self.known_noise is None:
            # From 1 the estimate rises in one jump. In smaller steps, VAMP fits strong noise.
            noise = self.estimate_noise(problem, torch.ones_like(noise), matched, h, ridge)
        # EM leaves the split of scale between g and h free to drift, so fix it.
        balance = ((energy(g, 2) * h.shape[2] + TINY) / (energy(h, 2) * g.shape[2] + TINY)) ** 0.25
        return AlternatingState(g / balance[:, None, None], h * balance[:, None, None], noise)
