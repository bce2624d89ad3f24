"""Least squares for the cascaded channel, and its Khatri-Rao factorisation (KRF)."""

import torch
from torch import Tensor

from unfolded_uamp.network.problem import Pilots, Problem
from unfolded_uamp.system.signal import mix


class NotApplicable(ValueError):
    """A method cannot be used on this system. An evaluation goes on without it."""


def check_invertible(pilots: Pilots, method: str) -> None:
    if pilots.rank < pilots.N:
        raise NotApplicable(
            f"{method} needs rank(Phi) = N = {pilots.N}, but the rank is {pilots.rank}; "
            "use L >= N independent configurations, or an iterative method."
        )


def least_squares(problem: Problem) -> Tensor:
    """(B, N, M, K) Φ⁺Y. Ψ has orthogonal rows, so its inverse is Ψᴴ diag(1/ψ)."""
    _, Psi, psi = problem.pilots.transform
    return mix(Psi.mH / psi, problem.R)


def factorise(problem: Problem, cascaded: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The best rank-one fit g, h to each element's M x K matrix, and the noise variance (B,)."""
    U, values, Vh = torch.linalg.svd(cascaded, full_matrices=False)
    root = values[..., :1].sqrt()
    g, h = U[..., 0] * root, Vh[..., 0, :] * root

    # What the fits leave is noise, amplified element by element by the inversion of Φ.
    N, M, K, L = problem.sizes
    _, Psi, psi = problem.pilots.transform
    amplification = (Psi.mH / psi).abs().square().sum(1)
    left = (values[..., 1:].square().sum(-1) / amplification).sum(-1) + problem.outside
    noise_variance = left / max(N * (M - 1) * (K - 1) + (L - N) * M * K, 1)
    return g, h, noise_variance
