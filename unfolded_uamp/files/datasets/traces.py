"""A ray tracer's arrays, whose axes say who receives and who transmits: Sionna's and DeepMIMO's."""

import itertools
from typing import Any

import numpy as np

from unfolded_uamp.files.limits import FileError
from unfolded_uamp.system.channels import Pair

SIONNA_AXES = 6
"""Receiver, its antenna, transmitter, its antenna, time and subcarrier."""
DIRECTIONS = ("downlink", "uplink")


def as_sionna(G: np.ndarray, H: np.ndarray) -> Pair | None:
    """DeepMIMO's users x receive x transmit [x subcarriers], with Sionna's axes, if they fit."""
    G = G[None] if G.ndim == H.ndim - 1 else G
    if G.ndim != H.ndim or H.ndim not in (3, 4) or len(G) != 1 or G.shape[3:] != H.shape[3:]:
        return None
    g, h = (x.reshape(*x.shape[:2], 1, x.shape[2], 1, -1) for x in (G, H))
    return (g, h) if H.shape[2] in G.shape[1:3] else None


def _directions(direction: Any) -> list[tuple[str, ...]]:
    """The pairs, for G and H, that the setting leaves."""
    if direction is None:
        return list(itertools.product(DIRECTIONS, repeat=2))
    pair = tuple(direction) if isinstance(direction, list | tuple) else (direction,) * 2
    if len(pair) != 2 or any(word not in DIRECTIONS for word in pair):
        raise ValueError(
            f"channel.direction must be downlink, uplink, or one for each of G and H, such as "
            f"[downlink,uplink]; not {direction}."
        )
    return [pair]


def from_trace(
    G: np.ndarray, H: np.ndarray, direction: Any, users_receive: bool, path: str
) -> tuple[np.ndarray, np.ndarray, int]:
    """G (times, F, M, N), H (times, F, N, K), and how many of the K antennas each user has."""
    pairs, found = _directions(direction), {}
    for g_way, h_way in dict.fromkeys((g, "downlink" if users_receive else h) for g, h in pairs):
        # In the uplink the surface receives H and transmits G, which are the model's own axes.
        g, h = (
            x.transpose(2, 3, 0, 1, 4, 5) if way == "downlink" and x.ndim == SIONNA_AXES else x
            for x, way in ((G, g_way), (H, h_way))
        )
        is_one_surface = g.shape[0] == g.shape[2] == len(h) == 1 and g.shape[3] == h.shape[1]
        if is_one_surface and g.shape[5:] == h.shape[5:] and g.shape[4] in (1, h.shape[4]):
            users = h[0].reshape(h.shape[1], -1, *h.shape[4:]).transpose(2, 3, 0, 1)
            found[g_way, h_way] = g[0, :, 0].transpose(2, 3, 0, 1), users, h.shape[3]
    found = {ways: it for ways, it in found.items() if it[0].shape[-1] > 1} or dict(
        [*found.items()][:1]
    )
    if not found:
        raise FileError(
            f"G {G.shape} and H {H.shape} in {path} do not fit as Sionna's paths.cfr"
            f"{f' with channel.direction={direction}' * (direction is not None)}: trace one base "
            "station to one surface, and that surface to the users, at the same times and "
            "frequencies."
        )
    if len(found) > 1:
        choices = (g if g == h else f"[{g},{h}]" for g, h in found)
        raise FileError(
            f"The sizes in {path} do not tell which end of a link is the surface. Set "
            f"channel.direction to one of: {'  '.join(choices)} (in the downlink, the base station "
            "transmits G and the surface transmits H)."
        )
    return next(iter(found.values()))
