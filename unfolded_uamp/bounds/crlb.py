"""The Cramér-Rao bound on what can be identified: exact when small, matrix-free when large.

An efficient estimator errs by x ~ CN(0, σ² A⁺), and the bound is the mean of `Fisher.errors(x)`.
"""

import math

import numpy as np
import torch
from torch import Tensor

from unfolded_uamp.bounds.fisher import Fisher
from unfolded_uamp.system.metrics import cascaded_energy
from unfolded_uamp.system.signal import unknowns
from unfolded_uamp.system.tensors import complex_normal, energy, real_inner

EXACT_UP_TO = 1100
"""Rows of the Fisher matrix; the dense form takes about 0.2 s there."""
SINGULAR_PIVOT = 1e-11
STANDARD_ERROR = 0.005
"""Probes are added until the bound is this sure: 0.02 dB."""
PROBED_UNKNOWNS = 2**19
"""Caps the probes times the unknowns, for a Fisher matrix that is nearly singular."""
MOST_STEPS = 2000
PROBE_BYTES = 2**26


def exact(fisher: Fisher) -> Tensor | None:
    """(3,) by a dense factorisation; None where the channel is not identifiable."""
    A, N = fisher.dense(), len(fisher.g)
    # Filling the known null space makes A invertible; `errors` is blind to those directions.
    scales = torch.cat([fisher.g, -fisher.h], 1)
    filling = fisher.C.diagonal()[:, None, None] * scales.unsqueeze(2) * scales.conj().unsqueeze(1)
    A = A + torch.block_diag(*filling)
    factor, failed = torch.linalg.cholesky_ex(A)
    if failed or (factor.diagonal().real.square() < SINGULAR_PIVOT * A.diagonal().real).any():
        return None
    # A⁻¹ = Σ x xᴴ over the conjugated rows x of the factor's inverse.
    identity = torch.eye(len(A), dtype=A.dtype, device=A.device)
    rows = torch.linalg.solve_triangular(factor, identity, upper=False).conj()
    return fisher.errors(rows.reshape(len(A), N, -1)).sum(0)


def _solve(fisher: Fisher, rhs: Tensor, tolerance: float) -> Tensor:
    """Preconditioned conjugate gradients for each of the probes rhs (P, N, M + K)."""
    x, residual = torch.zeros_like(rhs), rhs
    direction = fisher.precondition(residual)
    size = real_inner(residual, direction, 2)
    goal = tolerance**2 * size
    for _ in range(MOST_STEPS):
        active = size > goal
        if not active.any():
            break
        image = fisher.times(direction)
        length = torch.where(active, size / real_inner(direction, image, 2), 0).view(-1, 1, 1)
        x, residual = x + length * direction, residual - length * image
        preconditioned = fisher.precondition(residual)
        older, size = size, real_inner(residual, preconditioned, 2)
        direction = preconditioned + torch.where(active, size / older, 0).view(-1, 1, 1) * direction
    return x


def matrix_free(fisher: Fisher, standard_error: float = STANDARD_ERROR) -> Tensor | None:
    """(3,) as the mean over probes x = A⁺ Jᴴ W with white W; None where not identifiable."""
    (N, M), K, L = fisher.g.shape, fisher.h.shape[1], len(fisher.Phi)
    rng = np.random.default_rng(0)

    def white(*shape: int) -> Tensor:
        return torch.from_numpy(complex_normal(rng, *shape)).to(fisher.g.device)

    # Probes never leave A's range. So first see whether any perturbation can be recovered.
    known = white(1, N, M + K)
    lost = _solve(fisher, fisher.times(known), 1e-9) - known
    if not fisher.errors(lost)[0, 0] < 0.01 * fisher.errors(known)[0, 0] / unknowns(N, M, K):
        return None

    samples = fisher.g.real.new_zeros(0, 3)
    group = max(1, PROBE_BYTES // (16 * N * max(N, M + K)))
    # No spectrum gives a smaller spread than a flat one; this guards against a lucky few probes.
    least = max(2, math.ceil(1 / (unknowns(N, M, K) * standard_error**2)))
    while len(samples) < max(least, 8, PROBED_UNKNOWNS / unknowns(N, M, K)):
        count = min(group, max(least - len(samples), len(samples) // 2, 1))
        rhs = torch.stack([fisher.adjoint(white(L, M, K)) for _ in range(count)])
        samples = torch.cat([samples, fisher.errors(_solve(fisher, rhs, 1e-5))])
        allowed = standard_error * len(samples) ** 0.5 * samples.mean(0) + 1e-12
        if len(samples) >= least and (samples.std(0) <= allowed).all():
            break
    return samples.mean(0)


def unit_noise_bound(
    g: Tensor, h: Tensor, Phi: Tensor, standard_error: float = STANDARD_ERROR
) -> Tensor:
    """(3,) bounds on the NMSE of the cascaded channel, G and H, for one trial with σ² = 1.

    g is (N, M), h is (N, K). They are infinite where the channel cannot be identified.
    """
    g, h, Phi = (part.detach().to(torch.complex128) for part in (g, h, Phi))
    (N, M), K, L = g.shape, h.shape[1], len(Phi)
    g_size, h_size, strength = energy(g), energy(h), energy(Phi, 2) / N
    power = (g_size * h_size).sqrt()
    total = None
    if unknowns(N, M, K) <= min(L, N) * M * K and power.min() > 0 and strength > 0:
        # Each element gets g_n and h_n of equal size, and all three factors are scaled to about 1.
        share = power / power.mean()
        g, h = g * (share / g_size).sqrt()[:, None], h * (share / h_size).sqrt()[:, None]
        weights = tuple(size / (share * size.sum()) for size in (g_size, h_size))
        fisher = Fisher(g, h, Phi / strength.sqrt(), weights)
        small = N * (M + K) <= EXACT_UP_TO
        total = exact(fisher) if small else matrix_free(fisher, standard_error)
    if total is None:
        return torch.full((3,), math.inf, dtype=torch.float64, device=g.device)
    total[0] /= cascaded_energy(g, h)
    return total / (strength * power.mean().square())
