"""The rows of a comparison that are bounds, each for σ² = 1 so that it serves every SNR."""

import math

import numpy as np
import torch
from torch import Tensor

from unfolded_uamp.api.inputs.front_end import reduce_phases
from unfolded_uamp.bounds.crlb import unit_noise_bounds
from unfolded_uamp.bounds.paths import count_unknowns, scene_bound
from unfolded_uamp.bounds.sounded import Subcarrier, sounded_bounds
from unfolded_uamp.system.metrics import cascaded_energy
from unfolded_uamp.system.simulation import Draw, System
from unfolded_uamp.system.sounding import Whitened
from unfolded_uamp.system.tensors import energy

STANDARD_ERROR = 1.0
"""Two probes a trial are enough: their noise averages out, and widens only the interval."""
MOST_PATH_UNKNOWNS = 1500
"""The bound of the paths takes about two seconds there."""
UNIDENTIFIED = "the channel cannot be identified without a prior, so the bound is infinite"
Bounds = dict[str, Tensor | str]
"""Each row's NMSE of the cascaded channel, G and H, or why it has none."""


def _pooled(g: Tensor, h: Tensor, Phi: Tensor, together: int, known: bool) -> Tensor | str:
    """Over g (F, S, N, M) and h (F, S, N, K), where `together` captures are taken at a time."""
    g, h = (side.reshape(-1, together, *side.shape[2:]) for side in (g, h))
    parts = []
    for one, users in zip(g[:, 0], h, strict=True):
        parts.append(unit_noise_bounds(one, users, Phi, known, STANDARD_ERROR))
        if parts[-1].isinf().any():
            return UNIDENTIFIED
    weights = torch.stack([cascaded_energy(g, h), energy(g, 2), energy(h, 2)], -1).double()
    return (torch.stack(parts) * weights).sum((0, 1)) / weights.sum((0, 1))


def _subcarrier(draw: Draw, f: int, captures: slice) -> Subcarrier:
    """Of one trial. The bound is told every fault but the slots' gains."""
    F = 1 if draw.band is None else len(draw.band.offsets_hz)

    def part(x: Tensor, axes: int) -> Tensor:
        return x.reshape(-1, F, *x.shape[-axes:])[captures, f].to(torch.complex128)

    g, h, Phi = part(draw.G, 2)[0].mT, part(draw.H, 2), draw.Phi.to(torch.complex128)
    direct = None if draw.direct is None else part(draw.direct, 2)
    (S, _, K), M, L = h.shape, g.shape[1], len(Phi)
    if (real := draw.real_surface) is not None:
        Phi, stuck = real.real(draw.Phi).view(F, L, -1)[f].to(g), real.stuck[0]
        held = g[stuck].mT * Phi[0, stuck] @ h[:, stuck]
        g, h, Phi, direct = (
            g[~stuck],
            h[:, ~stuck],
            Phi[:, ~stuck],
            held + (0 if direct is None else direct),
        )
    weight, covariance = g.new_ones(1, 1, 1), None
    if draw.observed is not None:
        weight = weight * draw.observed.view(F, L, 1, -1)[f]
    if (slots := draw.slots) is not None:
        weight = weight * part(slots.turns(draw.band), 1)[..., None, None]
        level = slots.noise.view(-1, L, 1, 1)[captures].nan_to_num(posinf=1)
        if slots.jammer is None:
            weight = weight * level.rsqrt()
        else:
            u = slots.jammer.view(-1, 1, M, 1)[captures].to(g)
            covariance = level * torch.eye(M, device=g.device) + u @ u.mH
    sounding = Whitened(
        (S, L, M, K), draw.pilots, draw.combiner, weight, draw.direct is not None, covariance
    )
    return Subcarrier(g, h, Phi, sounding, direct)


def _sounded(system: System, draw: Draw) -> Bounds:
    if draw.power_only or system.faults.coupling_db is not None:
        return {"crlb": "there is no bound for power alone, or for coupled elements"}
    S = system.S or 1

    def bound(together: int, known: bool) -> Tensor | str:
        parts = []
        for first in range(0, S, together):
            band = [
                _subcarrier(draw, f, slice(first, first + together)) for f in range(system.F or 1)
            ]
            parts.append(sounded_bounds(band, known, system.faults.in_slot_gains, STANDARD_ERROR))
        mean = torch.cat(parts).mean(0)
        if mean.isinf().any():
            return UNIDENTIFIED
        return mean[:1] if draw.has_faults else mean

    rows = {"crlb": bound(1, False)}
    if system.S is not None:
        rows |= {"crlb-shared": bound(S, False), "crlb-known": bound(S, True)}
    return rows


def unit_bounds(system: System, draw: Draw, rng: np.random.Generator) -> Bounds:
    """For the one trial of `draw`. `rng` is in the state that it was drawn from."""
    if not system.is_ideal:
        return _sounded(system, draw)
    Phi, S = reduce_phases(draw.Phi, draw.direct is not None)[0], system.S or 1
    g, h = (x.reshape(S, -1, *x.shape[-2:]).transpose(0, 1) for x in (draw.G[0].mT, draw.H[0]))
    rows = {"crlb": _pooled(g, h, Phi, 1, False)}
    if system.S is not None:
        rows["crlb-shared"] = _pooled(g, h, Phi, S, False)
        rows["crlb-known"] = _pooled(g, h, Phi, S, True)
    elif (scene := system.scene(rng)) is not None:
        rows["path-crlb"] = "the channel has too many paths for their bound"
        if count_unknowns(scene, system.M) <= MOST_PATH_UNKNOWNS:
            bound = scene_bound(scene, system.link("test"), Phi)
            finite = math.isfinite(bound)
            rows["path-crlb"] = (
                torch.tensor([bound]) if finite else "the paths cannot be identified"
            )
    return rows
