"""Channel models from a user's arrays: G and H, a ray tracer's, or cascaded channels alone."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from unfolded_uamp.files.atomic import user_path
from unfolded_uamp.files.companions import recorded_axes, recorded_layout
from unfolded_uamp.files.container import open_container
from unfolded_uamp.files.datasets.cascades import StoredCascades
from unfolded_uamp.files.datasets.path_lists import read_ray_traced, read_site
from unfolded_uamp.files.datasets.traces import SIONNA_AXES, as_sionna, from_trace
from unfolded_uamp.files.layout import HABITS, arrange, join_axis
from unfolded_uamp.files.limits import DEFAULT_LIMIT_MB, FileError
from unfolded_uamp.files.variables import Container
from unfolded_uamp.system.channels import ChannelModel, Pair
from unfolded_uamp.system.channels.recorded import POLARISATIONS, StoredChannels, usable
from unfolded_uamp.system.validation import check_choice

OFFSETS = ("subcarriers", "frequencies_hz", "frequencies")
G_NAMES = ("G", "bs_to_ris")
CASCADED = ("cascaded", "cascade", "cascaded_channel")
PARTS = {"first": 0, "last": -1}
NO_SQUINT_HZ = 1e16
"""A carrier so far above any band that the arrays respond alike across it."""


def _samples(array: np.ndarray, axes: str, trials_last: bool, wide: bool) -> np.ndarray:
    """(samples, [F], the two `axes`)."""
    order = "F" * wide + axes
    trials = "B" * (array.ndim - len(order))
    array = arrange(array, axes + "F" * wide + trials if trials_last else trials + order, order)
    return array.reshape(-1, *array.shape[-len(order) :])


def _readings(
    G: np.ndarray, H: np.ndarray, cells: list[bool], layout: str | None, F: int | None
) -> list[Pair]:
    readings, wide = [], F is not None
    same = (cells[0] or G.ndim < 3) and (cells[1] or H.ndim < 3)
    for habit in [layout] if layout else ["python"] if same else ["python", "matlab"]:
        g = _samples(G, "MN", habit == "matlab" and not cells[0], wide)
        h = _samples(H, "NK", habit == "matlab" and not cells[1], wide)
        paired = len(g) == len(h) or 1 in (len(g), len(h))
        if g.shape[-1] == h.shape[-2] and paired and (not wide or g.shape[1] == h.shape[1] == F):
            readings.append((g, h))
    if not readings and not wide and G.ndim == 3 and H.ndim == 2 and H.shape == G.shape[::2]:
        readings.append((G, H[..., None]))  # K = 1, and MATLAB dropped that axis
    return readings


def _transposed(G: np.ndarray, H: np.ndarray, cells: list[bool], F: int | None) -> str | None:
    """Which of the two would fit if it were transposed."""
    for first, habit in ((-2, "python"), (0, "matlab")):
        g, h = (
            np.swapaxes(x, *((-2, -1) if cell else (first, first + 1))) if x.ndim > 1 else x
            for x, cell in zip((G, H), cells, strict=True)
        )
        for which, pair in (("G and H are", (g, h)), ("G is", (g, H)), ("H is", (G, h))):
            if _readings(*pair, cells, habit, F):
                return which
    return None


def _hertz(container: Container, names: tuple[str, ...]) -> np.ndarray | None:
    name = next((name for name in names if name in container.variables), None)
    if name is None:
        return None
    values = container.array(name).ravel()
    if not np.isfinite(values).all() or values.imag.any() or len(set(values)) < len(values):
        raise FileError(f"{name} in {container.path} must be in Hz, finite and without repeats.")
    return values.real.astype(float)


def _fits(
    G: np.ndarray, H: np.ndarray, cells: list[bool], layout: str | None, F: int | None
) -> bool:
    plain = None if layout == "deepmimo" else layout
    is_traced = G.ndim == H.ndim == SIONNA_AXES or as_sionna(G, H) is not None
    is_pool = G.ndim == H.ndim == 2 and H.shape[1] == G.shape[1]
    return is_traced or is_pool or any(_readings(G, H, cells, plain, band) for band in {F, None})


def _complex(pair: Pair, parts: str | None, fits: Callable[..., bool], path: str) -> Pair:
    """G and H, with their real and imaginary parts joined if an axis holds them."""
    ways = {"none": pair}
    for name, at in PARTS.items():
        if all(np.isrealobj(x) and x.ndim > 1 and x.shape[at] == 2 for x in pair):
            ways[name] = join_axis(pair[0], at), join_axis(pair[1], at)
    if parts is not None and parts not in ways:
        raise FileError(
            f"channel.parts={parts} needs a real G and H whose {parts} axis has length 2, but in "
            f"{path} they are {pair[0].shape} and {pair[1].shape}."
        )
    left = [parts] if parts else [name for name, way in ways.items() if fits(*way)]
    if len(left) > 1:
        raise FileError(
            f"G and H in {path} are real, and an axis of length 2 may hold their real and "
            f"imaginary parts; set channel.parts to one of: {'  '.join(left)}."
        )
    return ways[left[0] if left else "none"]


def _plain(
    G: np.ndarray, H: np.ndarray, cells: list[bool], layout: str | None, F: int | None, path: str
) -> Pair:
    """With an axis F if that fits. The file's vector of subcarriers may be of something else."""
    readings = _readings(G, H, cells, layout, F) or _readings(G, H, cells, layout, None)
    if not readings and G.ndim == H.ndim == 2 and H.shape[1] == G.shape[1]:
        return G[None], H[..., None]  # a pool, with one user to a row
    if not readings and (which := _transposed(G, H, cells, None)):
        raise FileError(
            f"{which} transposed in {path}, with G {G.shape} and H {H.shape}; save G as M x N "
            "and H as N x K (in MATLAB with .', which does not conjugate)."
        )
    if len(readings) != 1:
        raise FileError(
            f"G {G.shape} and H {H.shape} in {path} fit {'both' if readings else 'neither'} of "
            "channel.layout=python (samples x M x N, samples x N x K) and channel.layout=matlab "
            "(M x N x samples, N x K x samples); choose one, and save them that way."
        )
    return readings[0]


def _cascades(
    container: Container, name: str, layout: str | None, split: bool, squint: bool | None
) -> StoredCascades:
    axes = (
        recorded_axes(container, name) or None if layout in (None, *HABITS) else str(layout).upper()
    )
    if axes is not None:
        axes = axes.replace("S", "B")
        core = axes.replace("B", "")
        if not re.fullmatch("[FNMKI]*N[FNMKI]*", core) or len(set(core)) < len(core):
            raise ValueError(
                f"channel.layout={layout} is not understood; for cascaded channels, spell the axes "
                "with B (samples), F, N, M, K and I (real and imaginary parts), as in BMNI."
            )
    array, offsets = container.array(name), _hertz(container, OFFSETS[:1])
    if "I" in (axes or "") and np.iscomplexobj(array):
        raise FileError(f"{name} in {container.path} is complex; leave I out of channel.layout.")
    if offsets is not None and not ("F" in axes if axes else len(offsets) in array.shape):
        offsets = None
    carrier = None if offsets is None else _carrier(container, squint)
    return StoredCascades(array, f"{name} in {container.path}", axes, split, offsets, carrier)


def _carrier(container: Container, squint: bool | None) -> float | None:
    if squint is False:
        return NO_SQUINT_HZ
    carrier = _hertz(container, ("carrier", "carrier_hz"))
    return None if carrier is None else float(carrier[0])


def read_channels(
    path: str,
    g_name: str | None = None,
    h_name: str | None = None,
    layout: str | None = None,
    split: bool = True,
    max_size_mb: float = DEFAULT_LIMIT_MB,
    cascaded_name: str | None = None,
    parts: str | None = None,
    direction: Any = None,
    polarisation: str | None = None,
    squint: bool | None = None,
) -> StoredChannels | StoredCascades:
    """G (samples, M, N) and H (samples, N, K), or any other form that docs/channels.md lists."""
    check_choice("channel.parts", parts, (None, "none", *PARTS))
    check_choice("channel.polarisation", polarisation, (None, "single", *POLARISATIONS))
    check_choice("channel.squint", squint, (None, True, False))
    with open_container(user_path(path), max_size_mb) as container:
        has_g = g_name or container.matches(G_NAMES)
        if cascaded_name or (not has_g and container.matches(CASCADED)):
            name = container.require(CASCADED, cascaded_name, "channel.cascaded_name")
            return _cascades(container, name, layout, split, squint)
        check_choice("channel.layout", layout, (None, *HABITS, "deepmimo"))
        flag = "channel.g_name" + ", or channel.cascaded_name for cascaded channels" * (not has_g)
        names = [
            container.require(G_NAMES, g_name, flag),
            container.require(("H", "ris_to_users"), h_name, "channel.h_name"),
        ]
        cells = [container.variables[name].is_cell for name in names]
        layout = layout or recorded_layout(container)
        G, H = (container.array(name) for name in names)
        band = _hertz(container, OFFSETS[:1])
        F = None if band is None else len(band)
        G, H = _complex((G, H), parts, lambda g, h: _fits(g, h, cells, layout, F), path)

        is_sionna = layout is None and G.ndim == H.ndim == SIONNA_AXES
        traced = (G, H) if is_sionna else as_sionna(G, H)
        if layout == "deepmimo" and traced is None:
            raise FileError(
                f"G {G.shape} and H {H.shape} in {path} do not fit as DeepMIMO's users x receive x "
                "transmit [x subcarriers]; G must have one user, and H the surface as transmitter."
            )
        if traced and not is_sionna and layout != "deepmimo":
            plain = _readings(G, H, cells, layout, F) or _readings(G, H, cells, layout, None)
            # With one antenna at each end, those axes also fit as a surface of one element.
            if layout or any(g.shape[-1] > 1 or H.shape[2] == 1 for g, _ in plain):
                traced = None
        antennas = 1
        if traced:
            G, H, antennas = from_trace(*traced, direction, not is_sionna, path)
            band = _hertz(container, OFFSETS)
            if band is None and G.shape[1] == 1:
                band = np.zeros(1)
            if is_sionna and (band is None or len(band) != G.shape[1]):
                raise FileError(
                    f"{path} needs the offsets of its {G.shape[1]} subcarriers as frequencies_hz."
                )
            squint = is_sionna if squint is None else squint
        else:
            G, H = _plain(G, H, cells, layout, F, path)
        offsets = band if band is not None and G.shape[1:-2] == (len(band),) else None
        carrier = _carrier(container, squint) if G.ndim > 3 else None

    if polarisation in POLARISATIONS and not is_sionna:
        raise ValueError(f"channel.polarisation is for Sionna's arrays, which {path} has not.")
    G, H, left_out = usable(G, H, f"{' or '.join(names)} in {path}")
    return StoredChannels(
        G, H, split, offsets, carrier, is_sionna, polarisation, antennas, left_out
    )


RECORDED: dict[str, Callable[..., ChannelModel]] = {
    "file": read_channels,
    "ray_traced": read_ray_traced,
    "site": read_site,
}
