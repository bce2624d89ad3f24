"""Ray tracers' lists of paths: as text for one factory hall, or as arrays for a site."""

from pathlib import Path

import numpy as np

from unfolded_uamp.files.atomic import user_path
from unfolded_uamp.files.container import open_container
from unfolded_uamp.files.formats.text import number, number_rows, read_text
from unfolded_uamp.files.limits import DEFAULT_LIMIT_MB, Budget, FileError, reading
from unfolded_uamp.system.channels.rays import Rays
from unfolded_uamp.system.channels.recorded import RayTraced, Site

PATH_COLUMNS = 7
RAY_KEYS = ("gain", "delay", "ris_direction", "ris_range")
"""In the order of `Rays`."""


def _path_blocks(path: Path, max_size_mb: float) -> list[np.ndarray]:
    blocks: list[list[list[float]]] = [[]]
    with reading(path, "a path list"):
        lines = (line.split("#")[0] for line in read_text(Budget(path, max_size_mb)).splitlines())
        for place, cells in number_rows("\n".join(lines)):
            if [cell.lower() for cell in cells] == ["<ue>"]:
                blocks.append([])
                continue
            values = [v.real for v in map(number, cells) if v is not None and not v.imag]
            if not (len(cells) == len(values) == PATH_COLUMNS and np.isfinite(values).all()):
                raise FileError(
                    f"Line {place} of {path} must be <ue>, or 7 numbers: phase, delay, "
                    "power, and the azimuth and elevation of arrival and of departure."
                )
            if abs(values[2]) > 1000:
                raise FileError(f"Line {place} of {path} has a power of {values[2]:g}; give dBm.")
            blocks[-1].append(values)
    if not any(blocks):
        raise FileError(f"{path} holds no paths.")
    return [np.array(block) for block in blocks if block]


def read_ray_traced(
    path: str, split: bool = False, max_size_mb: float = DEFAULT_LIMIT_MB
) -> RayTraced:
    folder = user_path(path)
    if folder.is_file():
        raise FileError(
            f"{folder} is no folder with Info_BR.txt and Info_RM.txt; for paths as arrays in one "
            "file, use channel=site."
        )
    station, *others = _path_blocks(folder / "Info_BR.txt", max_size_mb)
    if others:
        raise FileError(f"{folder / 'Info_BR.txt'} must hold one block of paths, without <ue>.")
    return RayTraced(station, _path_blocks(folder / "Info_RM.txt", max_size_mb), split)


def _check_values(name: str, array: np.ndarray, gain: np.ndarray, path: str) -> np.ndarray:
    """The array in double precision, with harmless values for the paths that only pad a list."""
    kind, array = name.rpartition("_")[2], array.astype(complex)
    used = array[gain != 0]
    if kind == "gain":
        has_paths = gain.reshape(len(gain), -1).any(1).all()  # of the users, some may have none
        fine, wanted = np.isfinite(used).all() and has_paths, "finite, with a path a link"
    elif kind == "direction":
        fine, wanted = (abs(np.linalg.norm(used, axis=-1) - 1) < 0.01).all(), "unit vectors"
    elif kind == "range":
        fine, wanted = (used.real > 0).all(), "above 0 m, or infinite for a plane wave"
    else:
        fine, wanted = (abs(used) < 1).all(), "in seconds"
    if not fine or (kind != "gain" and used.imag.any()):
        raise FileError(f"{name} in {path} must be {wanted}.")
    array[gain == 0] = np.inf if kind == "range" else 0
    return array if kind == "gain" else array.real


def read_site(
    path: str, spherical: bool = True, split: bool = False, max_size_mb: float = DEFAULT_LIMIT_MB
) -> Site:
    """docs/channels.md lists the arrays. The ranges may be left out, for plane waves."""
    names = [*(f"{side}_{key}" for side in "gh" for key in RAY_KEYS), "g_bs_direction"]
    arrays = {}
    with open_container(user_path(path), max_size_mb) as container:
        for name in ("carrier_hz", *names):
            if name in container.variables:
                arrays[name] = container.array(name)
            elif not name.endswith("range"):
                raise FileError(f"{path} has no {name}; docs/channels.md lists a site's arrays.")
    carrier, gains = arrays["carrier_hz"].ravel(), {side: arrays[f"{side}_gain"] for side in "gh"}
    if len(carrier) != 1 or not 1 <= carrier[0].real <= 1e16:
        raise FileError(f"carrier_hz in {path} must be one frequency in Hz.")
    if (gains["g"].ndim, gains["h"].ndim) != (2, 3) or len(gains["g"]) != len(gains["h"]):
        raise FileError(
            f"g_gain {gains['g'].shape} and h_gain {gains['h'].shape} in {path} must be "
            "(placements, paths) and (placements, users, paths)."
        )
    for name in names:
        gain = gains[name[0]]
        if name.endswith("range") and not (spherical and name in arrays):
            arrays[name] = np.full(gain.shape, np.inf)
        shape = gain.shape + (3,) * name.endswith("direction")
        if arrays[name].shape != shape:
            raise FileError(f"{name} in {path} must have shape {shape}, not {arrays[name].shape}.")
        with np.errstate(all="ignore"):
            arrays[name] = _check_values(name, arrays[name], gain, path)
    station, users = (Rays(*(arrays[f"{side}_{key}"] for key in RAY_KEYS)) for side in "gh")
    return Site(station, arrays["g_bs_direction"], users, float(carrier[0].real), split)
