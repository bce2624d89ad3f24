"""`crlb`: the Cramér-Rao bound for users' arrays."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from unfolded_uamp.api.arrays import (
    Array,
    accept,
    accept_channels,
    broadcast,
    device_of,
    to_kind,
    to_tensor,
)
from unfolded_uamp.api.front_end import reduce_phases
from unfolded_uamp.bounds.crlb import unit_noise_bounds
from unfolded_uamp.system.limits import check_captures
from unfolded_uamp.system.validation import check_choice


@dataclass(frozen=True, eq=False, kw_only=True)
class Bound:
    """Bounds on the NMSE, on a linear scale, with the batch shape of G."""

    cascaded: Array
    G: Array
    H: Array


def _for_each_capture(G: Any, H: Any) -> Array:
    """One G may be given for several H: (..., M, N) beside (..., S, N, K)."""
    G, H = accept("G", G, "(..., M, N)", 2), accept("H", H, "(..., N, K)", 2)
    g = to_tensor(G, torch.complex128, device_of(G))
    g = g.unsqueeze(-3) if g.ndim < H.ndim else g
    return broadcast("G", g, (*H.shape[:-2], *g.shape[-2:]))


def crlb(
    G: Array,
    H: Array,
    Phi: Array,
    noise_variance: Array,
    *,
    direct_link: bool = False,
    shared_G: bool = False,
    known_G: bool | Array = False,
) -> Bound:
    """The least NMSE of an unbiased estimator, for G (..., M, N), H (..., N, K) and Phi (L, N).

    It is infinite where the channel cannot be identified. With `direct_link`, an unknown D is
    estimated too; its value does not matter. With `shared_G`, H is (..., S, N, K) and its S
    captures have one G. With `known_G`, which is True or that G, only H is estimated.
    """
    check_choice("direct_link", direct_link, (True, False))
    check_choice("shared_G", shared_G, (True, False))
    given = np.shape(known_G)
    if not given:
        check_choice("known_G", known_G, (True, False, None))
    known = bool(given or known_G)
    if known and shared_G:
        raise ValueError("A known_G serves all captures already; leave out shared_G.")
    g, h, noise = accept_channels(
        _for_each_capture(G, H) if known or shared_G else G, H, noise_variance
    )
    phases = to_tensor(accept("Phi", Phi, "(L, N)", 2, batched=False), g.dtype, g.device)
    (M, N), K = g.shape[-2:], h.shape[-1]
    if phases.shape[1] != N:
        raise ValueError(f"Phi must be (L, N) with N = {N} as in G, not {tuple(phases.shape)}.")
    if given and tuple(given[-2:]) != (M, N):
        raise ValueError(f"known_G must be True, or (M, N) = {(M, N)} as G; not {tuple(given)}.")
    if shared_G and h.ndim < 3:
        raise ValueError("shared_G needs an axis of S captures: H must be (..., S, N, K).")
    S = h.shape[-3] if shared_G else 1
    check_captures(len(phases), N, M, K, S=S)
    g, h, levels = g.reshape(-1, S, M, N), h.reshape(-1, S, N, K), noise.reshape(-1, S)
    if not ((g == g[:, :1]).all() and (levels == levels[:, :1]).all()):
        raise ValueError(
            "With shared_G, G and noise_variance must be the same along the last batch axis, "
            "which holds the S captures; move any axis of subcarriers before it."
        )
    phases = reduce_phases(phases, direct_link)[0]
    trials = zip(g[:, 0].mT, h, strict=True)
    unit = torch.cat([unit_noise_bounds(a, b, phases, known) for a, b in trials])
    bounds = torch.where(unit.isinf(), math.inf, unit * noise.reshape(-1, 1))
    parts = (to_kind(part.reshape(noise.shape), G) for part in bounds.T)
    return Bound(**dict(zip(("cascaded", "G", "H"), parts, strict=True)))
