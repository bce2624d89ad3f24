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
    sweeps: int,
) -> Variances:
    """Fixed-point sweeps towards the likeliest variances.

    `residual_power` (B, J, K, I) is the mean over the subcarriers. `powers` and `freedom` are the
    mean power and the fitted unknowns of each column, of g (B, J) and of h (B, K).
    """
    (g_power, h_power), psi, F = powers, capture.psi, capture.y.shape[1]
    used, (noise, g, h) = capture.used[..., None, None], variances
    # A column of g is (B, J, 1), and one of h (B, 1, K).
    g, g_power, g_freedom = (x.unsqueeze(2) for x in (g, g_power, freedom[0] / F))
    h, h_power, h_freedom = (x.unsqueeze(1) for x in (h, h_power, freedom[1] / F))
    noise, rest, rest_count = (x.view(-1, 1, 1) for x in (noise, capture.rest, capture.rest_count))
    tiny, least, most, faint, one = (
        noise.new_full((), x) for x in (TINY, LEAST_NOISE, MOST_FITTED, 0.01, 1)
    )
    h_whole = h_power + h
    for _ in range(sweeps):
        diffuse = (g_power * h).addcmul_(g, h_whole)
        weight = used / torch.addcmul(noise.unsqueeze(3), diffuse.unsqueeze(3), psi)
        informed = weight * psi  # times the other side's power, the information on a column
        summed = informed.sum(3)
        # A column's unknowns absorb the noise of the observations that they are fitted to.
        of_g = g_freedom / (summed * h_whole).sum(2, keepdim=True).add_(tiny)
        of_h = h_freedom / (summed * g_power).sum(1, keepdim=True).add_(tiny)
        fitted = informed * (of_g * h_whole).addcmul_(of_h, g_power).unsqueeze(3)
        both = torch.stack([weight * residual_power, one - fitted.clamp_max_(most)])  # seen, due

        sums = (both * informed).sum(4)
        seen, due = (sums * h_whole).sum(3, keepdim=True).unbind()
        g = g * seen / (due + tiny)
        seen, due = (sums * g_power).sum(2, keepdim=True).unbind()
        h = h * seen / (due + tiny)
        seen, due = (both * weight).sum((2, 3, 4)).view(2, -1, 1, 1).unbind()
        seen, due = (
            (rest / noise).addcmul_(noise, seen, value=F),
            rest_count.addcmul(noise, due, value=F),
        )
        noise = (noise * seen / due).clamp_min_(least)
        # A variance 20 dB below the noise has no effect, and from there it can still come back.
        floor = faint * noise
        g = torch.maximum(g, floor / (h_power + h).mean(2, keepdim=True))
        h = torch.maximum(h, floor / (g_power + g).amax(1, keepdim=True))
        h_whole = h_power + h
    return Variances(noise.squeeze(2), g.squeeze(2), h.squeeze(1))
