"""The rows of a comparison that are bounds, each for σ² = 1 so that it serves every SNR."""

import math

import numpy as np
import torch
from torch import Tensor

from unfolded_uamp.api.front_end import reduce_phases
from unfolded_uamp.bounds.crlb import unit_noise_bounds
from unfolded_uamp.bounds.paths import count_unknowns, scene_bound
from unfolded_uamp.system.metrics import cascaded_energy
from unfolded_uamp.system.simulation import Draw, System
from unfolded_uamp.system.tensors import energy

STANDARD_ERROR = 1.0
"""Two probes a trial are enough: their noise averages out, and widens only the interval."""
MOST_PATH_UNKNOWNS = 1500
"""The bound of the paths takes about two seconds there."""
Bounds = dict[str, Tensor | str]
"""Each row's NMSE of the cascaded channel, G and H, or why it has none."""


def _pooled(g: Tensor, h: Tensor, Phi: Tensor, together: int, known: bool) -> Tensor | str:
    """Over g (F, S, N, M) and h (F, S, N, K), where `together` captures are taken at a time."""
    g, h = (side.reshape(-1, together, *side.shape[2:]) for side in (g, h))
    parts = []
    for one, users in zip(g[:, 0], h, strict=True):
        parts.append(unit_noise_bounds(one, users, Phi, known, STANDARD_ERROR))
        if parts[-1].isinf().any():
            return "the channel cannot be identified without a prior, so the bound is infinite"
    weights = torch.stack([cascaded_energy(g, h), energy(g, 2), energy(h, 2)], -1).double()
    return (torch.stack(parts) * weights).sum((0, 1)) / weights.sum((0, 1))


def unit_bounds(system: System, draw: Draw, rng: np.random.Generator) -> Bounds:
    """For the one trial of `draw`. `rng` is in the state that it was drawn from."""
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
