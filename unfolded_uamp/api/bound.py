"""`crlb`: the Cramér-Rao bound for users' arrays."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_uamp.api.arrays import (
    Array,
    accept,
    accept_channels,
    broadcast,
    device_of,
    to_kind,
    to_tensor,
)
from unfolded_uamp.api.inputs.front_end import reduce_phases
from unfolded_uamp.bounds.crlb import unit_noise_bounds
from unfolded_uamp.bounds.sounded import Subcarrier, sounded_bounds
from unfolded_uamp.system.limits import check_captures, check_limit
from unfolded_uamp.system.sounding import Whitened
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


def _flag(name: str, value: Any) -> bool:
    """Of a setting that is True, False, or the array that it speaks of."""
    if not np.shape(value):
        check_choice(name, value, (True, False))
    return bool(np.shape(value) or value)


def _batched(name: str, value: Any, form: str, like: Tensor, shape: tuple[int, ...]) -> Tensor:
    """With the batch axes of `like`, and then `shape`."""
    tensor = to_tensor(accept(name, value, form, 0), torch.complex128, like.device)
    return broadcast(name, tensor, (*like.shape, *shape))


def _of_slots(
    name: str, value: Any, form: str, L: int, axis: int, size: int, like: Tensor
) -> Tensor | None:
    """A matrix with this `size` along `axis`, or one for each slot."""
    if value is None:
        return None
    tensor = to_tensor(accept(name, value, form, 2), like.dtype, like.device)
    if tensor.shape[axis] != size or tensor.shape[:-2] not in ((), (1,), (L,)):
        raise ValueError(
            f"{name} must be {form} with L = {L} and {'KM'[axis]} = {size}, "
            f"not {tuple(tensor.shape)}."
        )
    check_limit("T", max(tensor.shape[-2:]), f"The longest side of {name}")
    return tensor


def _weights(observed: Any, gains: Any, like: Tensor, shape: tuple[int, int, int]) -> Tensor:
    """(..., L, R or 1, T or 1) each sample's gain, which is zero where it is not observed."""
    mask = _batched("observed", True if observed is None else observed, "of Y", like, shape)
    mask = mask[..., : 1 if mask.stride(-2) == 0 else None, : 1 if mask.stride(-1) == 0 else None]
    if not ((mask == 0) | (mask == 1)).all():
        raise ValueError("observed must hold only True and False, or 1 and 0.")
    if not mask.any():
        raise ValueError("observed hides everything; it must be True where Y was received.")
    if not np.shape(gains):
        return mask
    return mask * _batched("slot_gains", gains, "(..., L)", like, shape[:1])[..., None, None]


def crlb(
    G: Array,
    H: Array,
    Phi: Array,
    noise_variance: Array,
    *,
    direct_link: bool | Array = False,
    shared_G: bool = False,
    known_G: bool | Array = False,
    pilots: Array | None = None,
    combiner: Array | None = None,
    observed: Array | None = None,
    slot_gains: bool | Array = False,
) -> Bound:
    """The least NMSE of an unbiased estimator, for G (..., M, N), H (..., N, K) and Phi (L, N).

    It is infinite where the channel cannot be identified. With `direct_link`, an unknown D is
    estimated too; its value does not matter. With `shared_G`, H is (..., S, N, K) and its S
    captures have one G. With `known_G`, which is True or that G, only H is estimated.

    `pilots`, `combiner` and `observed` are those of `estimate`. With `slot_gains`, which is True or
    their values (..., L), each slot's gain is unknown too, and one common to a capture is
    forgiven. A direct link then serves as a reference, so `direct_link` must be D (..., M, K).
    """
    has_direct, has_gains = _flag("direct_link", direct_link), _flag("slot_gains", slot_gains)
    if has_direct and has_gains and not np.shape(direct_link):
        raise ValueError(
            "With slot_gains the bound depends on the direct link; give direct_link=D."
        )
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
    reduced, direct, L = reduce_phases(phases, has_direct)[0], None, len(phases)
    if np.shape(direct_link):
        direct = _batched("direct_link", direct_link, "(..., M, K)", noise, (M, K)).reshape(
            -1, S, M, K
        )
    if has_gains or any(part is not None for part in (pilots, combiner, observed)):
        X = _of_slots("pilots", pilots, "(K, T) or (L, K, T)", L, -2, K, g)
        W = _of_slots("combiner", combiner, "(R, M) or (L, R, M)", L, -1, M, g)
        shape = L, M if W is None else W.shape[-2], K if X is None else X.shape[-1]
        weights = _weights(observed, slot_gains, noise, shape)
        each = []
        for trial, weight in enumerate(weights.reshape(-1, S, *weights.shape[-3:])):
            sounding = Whitened((S, L, M, K), X, W, weight, has_direct)
            D = None if direct is None else direct[trial]
            each.append(
                sounded_bounds(
                    [Subcarrier(g[trial, 0].mT, h[trial], phases, sounding, D)], known, has_gains
                )
            )
    else:
        each = [unit_noise_bounds(a, b, reduced, known) for a, b in zip(g[:, 0].mT, h, strict=True)]
    unit = torch.cat(each)
    bounds = torch.where(unit.isinf(), math.inf, unit * noise.reshape(-1, 1))
    parts = (to_kind(part.reshape(noise.shape), G) for part in bounds.T)
    return Bound(**dict(zip(("cascaded", "G", "H"), parts, strict=True)))
