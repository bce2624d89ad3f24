"""Channel models from a user's files: arrays of G and H, or ray-traced path lists."""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from unfolded_uamp.files.container import open_container
from unfolded_uamp.files.formats.table import read_text
from unfolded_uamp.files.layout import arrange
from unfolded_uamp.files.limits import DEFAULT_LIMIT_MB, Budget, FileError, reading
from unfolded_uamp.system.channels import ChannelModel
from unfolded_uamp.system.recorded import RayTraced, StoredChannels
from unfolded_uamp.system.validation import check_choice

PATH_COLUMNS = 7


def _samples(array: np.ndarray, axes: str, trials_last: bool) -> np.ndarray:
    trials = "B" * (array.ndim - 2)
    array = arrange(array, axes + trials if trials_last else trials + axes, axes)
    return array.reshape(-1, *array.shape[-2:])


def read_channels(
    path: str,
    g_name: str | None = None,
    h_name: str | None = None,
    layout: str | None = None,
    split: bool = True,
    max_size_mb: float = DEFAULT_LIMIT_MB,
) -> StoredChannels:
    """G (samples, M, N) and H (samples, N, K), or with the samples last. One G may serve all."""
    check_choice("channel.layout", layout, (None, "python", "matlab"))
    with open_container(Path(str(path)), max_size_mb) as container:
        names = [
            container.require((name,), chosen, f"channel.{name.lower()}_name")
            for name, chosen in (("G", g_name), ("H", h_name))
        ]
        G, H = (container.array(name) for name in names)
        g_cell, h_cell = (container.variables[name].is_cell for name in names)
        recorded = container.text("layout")
        layout = layout or (recorded if recorded in ("python", "matlab") else None)

    readings = []
    same = (g_cell or G.ndim < 3) and (h_cell or H.ndim < 3)
    for habit in [layout] if layout else ["python"] if same else ["python", "matlab"]:
        g = _samples(G, "MN", habit == "matlab" and not g_cell)
        h = _samples(H, "NK", habit == "matlab" and not h_cell)
        if g.shape[2] == h.shape[1] and (len(g) == len(h) or 1 in (len(g), len(h))):
            readings.append((g, h))
    if not readings and G.ndim == 3 and H.ndim == 2 and H.shape == G.shape[::2]:
        readings.append((G, H[..., None]))  # K = 1, and MATLAB dropped that axis
    if len(readings) != 1:
        raise FileError(
            f"G {G.shape} and H {H.shape} in {path} fit {'both' if readings else 'neither'} of "
            "channel.layout=python (samples x M x N, samples x N x K) and channel.layout=matlab "
            "(M x N x samples, N x K x samples); choose one, and save them that way."
        )
    count = max(len(side) for side in readings[0])
    for name, side in zip(names, readings[0], strict=True):
        if not np.isfinite(side).all() or not side.any(axis=(1, 2)).all():
            raise FileError(f"{name} in {path} has a sample that is zero or not finite; remove it.")
    G, H = (np.broadcast_to(side, (count, *side.shape[1:])) for side in readings[0])
    return StoredChannels(G, H, split)


def _path_blocks(path: Path, max_size_mb: float) -> list[np.ndarray]:
    blocks: list[list[list[float]]] = [[]]
    with reading(path, "a path list"):
        for number, line in enumerate(read_text(Budget(path, max_size_mb)).splitlines(), 1):
            line = line.split("#")[0].strip()
            if line.lower() == "<ue>":
                blocks.append([])
            elif line:
                try:
                    values = [float(word) for word in re.split(r"[\s,;]+", line)]
                except ValueError:
                    values = []
                if len(values) != PATH_COLUMNS or not np.isfinite(values).all():
                    raise FileError(
                        f"Line {number} of {path} must be <ue>, or 7 numbers: phase, delay, "
                        "power, and the azimuth and elevation of arrival and of departure."
                    )
                blocks[-1].append(values)
    if not any(blocks):
        raise FileError(f"{path} holds no paths.")
    return [np.array(block) for block in blocks if block]


def read_ray_traced(
    path: str, split: bool = False, max_size_mb: float = DEFAULT_LIMIT_MB
) -> RayTraced:
    folder = Path(str(path))
    station, *others = _path_blocks(folder / "Info_BR.txt", max_size_mb)
    if others:
        raise FileError(f"{folder / 'Info_BR.txt'} must hold one block of paths, without <ue>.")
    return RayTraced(station, _path_blocks(folder / "Info_RM.txt", max_size_mb), split)


RECORDED: dict[str, Callable[..., ChannelModel]] = {
    "file": read_channels,
    "ray_traced": read_ray_traced,
}
