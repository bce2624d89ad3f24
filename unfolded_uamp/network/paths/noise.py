"""What the atoms leave unexplained: noise, and a diffuse rest of each channel.

Observation (j, k, i) has the variance σ² + ψ_i (λ_j ν_h[k] + ν_g[j] μ_k), where λ and μ are the
powers of the columns of g and h. Weighting by it is what UAMP's transform is for: a strong
direction is trusted no further than the channel behind it is known.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_uamp.network.paths.capture import Capture
from unfolded_uamp.system.tensors import TINY

LEAST_NOISE = 1e-7
"""Keeps the Newton systems solvable; it limits the usable SNR to about 70 dB."""
MOST_FITTED = 0.8
"""A residual is taken to keep at least the rest of its variance."""
SWEEPS = 4


class Variances(NamedTuple):
    noise: Tensor  # (B, 1) σ²
    g: Tensor  # (B, J) ν_g
    h: Tensor  # (B, K) ν_h


def total(variances: Variances, g_power: Tensor, h_power: Tensor, psi: Tensor) -> Tensor:
    """(B, J, K, I) the variance of each observation."""
    noise, g, h = variances
    diffuse = g_power.unsqueeze(2) * h.unsqueeze(1) + g.unsqueeze(2) * (h_power + h).unsqueeze(1)
    return noise[..., None, None] + diffuse.unsqueeze(3) * psi


def update_variances(
    variances: Variances,
    capture: Capture,
    residual_power: Tensor,
    powers: tuple[Tensor, Tensor],
    freedom: tuple[Tensor, Tensor],
) -> Variances:
    """Fixed-point sweeps towards the likeliest variances.

    `residual_power` (B, J, K, I) is the mean over the subcarriers. `powers` and `freedom` are the
    mean power and the fitted unknowns of each column, of g (B, J) and of h (B, K).
    """
    (g_power, h_power), psi, F = powers, capture.psi, capture.y.shape[1]
    used = capture.used[..., None, None]
    for _ in range(SWEEPS):
        noise, g, h = variances
        weight = used / total(variances, g_power, h_power, psi)
        of_g = weight * psi * (h_power + h)[:, None, :, None]  # the information on each column
        of_h = weight * psi * g_power[..., None, None]
        # A column's unknowns absorb the noise of the observations that they are fitted to.
        fitted = of_g * (freedom[0] / (of_g.sum((2, 3)) + TINY))[..., None, None]
        fitted = fitted + of_h * (freedom[1] / (of_h.sum((1, 3)) + TINY))[:, None, :, None]
        seen, due = weight * residual_power, 1 - (fitted / F).clamp_max(MOST_FITTED)

        g = g * (of_g * seen).sum((2, 3)) / ((of_g * due).sum((2, 3)) + TINY)
        h = h * (of_h * seen).sum((1, 3)) / ((of_h * due).sum((1, 3)) + TINY)
        outside = capture.rest[:, None] / noise**2, capture.rest_count[:, None] / noise
        above, below = (F * (weight * part).sum((1, 2, 3))[:, None] for part in (seen, due))
        noise = (noise * (above + outside[0]) / (below + outside[1])).clamp_min(LEAST_NOISE)
        # A variance 20 dB below the noise has no effect, and from there it can still come back.
        g = torch.maximum(g, 0.01 * noise / (h_power + h).mean(1, keepdim=True))
        h = torch.maximum(h, 0.01 * noise / (g_power + g).amax(1, keepdim=True))
        variances = Variances(noise, g, h)
    return variances
