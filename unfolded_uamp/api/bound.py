"""`crlb`: the Cramér-Rao bound for users' arrays."""

import math
from dataclasses import dataclass

import torch

from unfolded_uamp.api.arrays import Array, accept, accept_channels, to_kind, to_tensor
from unfolded_uamp.api.front_end import reduce_phases
from unfolded_uamp.bounds.crlb import unit_noise_bound
from unfolded_uamp.system.validation import check_choice


@dataclass(frozen=True, eq=False, kw_only=True)
class Bound:
    """Bounds on the NMSE, on a linear scale, with the batch shape of G."""

    cascaded: Array
    G: Array
    H: Array


def crlb(
    G: Array, H: Array, Phi: Array, noise_variance: Array, *, direct_link: bool = False
) -> Bound:
    """The least NMSE of an unbiased estimator, for G (..., M, N), H (..., N, K) and Phi (L, N).

    It is infinite where the channel cannot be identified. With `direct_link`, an unknown D is
    estimated too; its value does not matter.
    """
    check_choice("direct_link", direct_link, (True, False))
    g, h, noise = accept_channels(G, H, noise_variance)
    phases = to_tensor(accept("Phi", Phi, "(L, N)", 2, batched=False), g.dtype, g.device)
    (M, N), K = g.shape[-2:], h.shape[-1]
    if phases.shape[1] != N:
        raise ValueError(f"Phi must be (L, N) with N = {N} as in G, not {tuple(phases.shape)}.")
    phases = reduce_phases(phases, direct_link)[0]
    trials = zip(g.reshape(-1, M, N), h.reshape(-1, N, K), strict=True)
    unit = torch.stack([unit_noise_bound(a.mT, b, phases) for a, b in trials])
    bounds = torch.where(unit.isinf(), math.inf, unit * noise.reshape(-1, 1))
    parts = (to_kind(part.reshape(noise.shape), G) for part in bounds.T)
    return Bound(**dict(zip(("cascaded", "G", "H"), parts, strict=True)))
