"""The spectral start: a first h, read from the subspace that the capture spans.

Stack the Y_lᵀ into X of shape (LK, M). Its columns are combinations of the vectors Φ_n ⊗ h_n, so
h_n is the vector that brings Φ_n ⊗ h_n closest to X's column space: the leading eigenvector of
Q_nᵀ (XᴴX)⁻¹ Q_n*. Power steps find it without forming that K x K matrix.
"""

import math

import torch
from torch import Tensor

from unfolded_uamp.network.problem import Pilots, Problem
from unfolded_uamp.system.signal import contract, mix
from unfolded_uamp.system.tensors import TINY, add_diagonal, fixed_normal, unit_rows

PATTERN_RIDGE = 0.03
"""Keeps the whitening of Φ from amplifying noise, as a share of Φ's mean squared singular value."""
ANTENNA_RIDGE = 1e-3
"""The same for the whitening of X, as a share of the mean diagonal of XᴴX."""
DAMPED_SHARE = 0.95
"""Chebyshev acceleration damps eigenvalues up to this share of the leading one."""


def power_steps(N: int, M: int, L: int) -> int:
    """Enough steps for the likely gap below the leading eigenvalue; Chebyshev needs ~1/√gap."""
    gap = (N * N / 2) ** (-1 / max(L - 1, 1))  # of the two most alike among N random patterns
    gap = min(gap, (2 * L / N) ** 2 + 0.25)  # regular patterns, such as a DFT's, are more alike
    gap = max(gap, 1 - M / N)  # with few antennas the eigenvector is too rough to be worth more
    return min(round(4.4 / math.sqrt(gap)), 16)


def _is_white(pilots: Pilots) -> bool:
    """Whether Φ has orthogonal rows of one length."""
    U, _, psi = pilots.transform
    if torch.compiler.is_compiling() or psi.is_meta:  # no values to look at
        return False
    return len(U) == len(psi) and bool(psi.min() > 0.999 * psi.max())


def _whitened(problem: Problem) -> tuple[Tensor, Tensor]:
    """Y (B, P, M, K) and Q (B, N, M, K) with every singular direction of Φ weighted alike."""
    U, Psi, psi = problem.pilots.transform
    weight = (psi + PATTERN_RIDGE * psi.mean()).rsqrt().unsqueeze(-1)
    Y = mix(weight * U.mH, problem.Y)
    return Y, mix((weight * Psi).mH, Y)


def _lengths(z: Tensor) -> Tensor:
    """(B, N, 1) of the rows."""
    return torch.linalg.vector_norm(torch.view_as_real(z).flatten(-2), dim=-1, keepdim=True)


def spectral_start(problem: Problem) -> Tensor:
    """h of shape (B, N, K), each row at unit mean power. It carries no gradient."""
    N, M, K, L = problem.sizes
    # What is cached must be made here, with its gradient.
    white = (problem.Y, problem.Q) if _is_white(problem.pilots) else None
    with torch.no_grad():
        Y, Q = white or _whitened(problem)
        X = Y.mT.flatten(1, 2)  # (B, PK, M)
        covariance = torch.bmm(X.mH, X)
        level = covariance.diagonal(dim1=1, dim2=2).real.mean(-1, keepdim=True) + 1e-6
        whitener = torch.linalg.inv_ex(add_diagonal(covariance, ANTENNA_RIDGE * level)).inverse

        mirrored = Q.mT
        h = older = fixed_normal(N, K, Y).expand(len(Y), N, K) * K**-0.5
        for step in range(power_steps(N, M, L)):
            image = contract(mirrored, torch.bmm(contract(Q, h), whitener))
            if step > 0:
                length = _lengths(image)
                damped = h if step == 1 else h.addcmul(length, older, value=DAMPED_SHARE / 8)
                image.addcmul_(length, damped, value=-DAMPED_SHARE / 2)
            norm = _lengths(image).clamp_min_(TINY**0.5).reciprocal_()
            older, h = h * norm, image * norm
        return unit_rows(h)
