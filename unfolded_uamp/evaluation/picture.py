"""A picture of a cascaded channel. G and H alone would show their arbitrary scales."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from unfolded_uamp.files.atomic import atomic
from unfolded_uamp.system.geometry import Grid

RANGE_DB = 30
USERS = 3
OVERSAMPLING = 8
DIRECTIONS, DELAYS, RESOLUTIONS = 8, 128, 48
"""A picture of paths sums this many antenna directions, and has this many rows over this many
resolvable delays."""
Channels = Mapping[str, tuple[np.ndarray, np.ndarray]]
Maps = dict[str, dict[str, np.ndarray]]


def _relative_db(power: np.ndarray, reference: float) -> np.ndarray:
    return 10 * np.log10(power / (reference or 1) + 1e-12)


def _beams(G: np.ndarray, h: np.ndarray, surface: Grid) -> np.ndarray:
    """One user's power in each direction from the surface, summed over the antennas."""
    size = [OVERSAMPLING * n if n > 1 else 1 for n in surface]
    spectra = (np.fft.fft2((g * h).reshape(surface), size) for g in G.astype(complex))
    return np.fft.fftshift(np.sum([np.abs(spectrum) ** 2 for spectrum in spectra], axis=0))


def _paths(G: np.ndarray, h: np.ndarray, surface: Grid, transform: np.ndarray) -> np.ndarray:
    """One user's power (delays, directions along the longer side), at its best along the other."""
    M = G.shape[1]
    strongest = np.linalg.eigh(np.einsum("fmn,fcn->mc", G, G.conj()))[1][:, -min(M, DIRECTIONS) :]
    size = [OVERSAMPLING // 2 * n if n > 1 else 1 for n in surface]
    taper = np.outer(*(np.hanning(n + 2)[1:-1] for n in surface))  # or side lobes look like paths
    power = np.zeros((len(transform), *size))
    for beam in strongest.T.conj():
        delayed = (transform @ (beam @ G * h)).reshape(-1, *surface)
        power += np.abs(np.fft.fft2(delayed * taper, size)) ** 2
    return np.fft.fftshift(power.max(1 if surface[1] >= surface[0] else 2), -1)


def draw_paths(channels: Channels, surface: Grid, offsets_hz: np.ndarray, path: Path) -> None:
    """One row for each named wideband (G, H), with its paths in angle and delay."""
    width, F = np.ptp(offsets_hz), len(offsets_hz)
    taper = np.cos(np.pi * (offsets_hz - offsets_hz.min() - width / 2) / (width * (1 + 2 / F))) ** 2
    period = 1 / np.median(np.diff(np.sort(offsets_hz)))  # delays repeat at this
    shown = min(period, RESOLUTIONS / width)
    delays = np.linspace(-0.25, 0.75, DELAYS) * shown
    coarse = np.linspace(0, period, 2 * F, endpoint=False)
    profile = np.exp(2j * np.pi * np.outer(coarse, offsets_hz))
    maps: Maps = {}
    for name, (G, H) in channels.items():
        maps[name] = {}
        for k, h in enumerate(H.transpose(2, 0, 1)[:USERS].astype(complex)):
            first = coarse[np.linalg.norm(profile @ (G[:, 0] * h), axis=1).argmax()]
            transform = taper * np.exp(2j * np.pi * np.outer(first + delays, offsets_hz))
            maps[name][f", user {k}"] = _paths(G.astype(complex), h, surface, transform)
    side = "row" if surface[1] >= surface[0] else "column"
    labels = f"Spatial frequency along a {side} / π", "Delay after the strongest path (ns)"
    _draw(maps, (-1, 1, 1e9 * delays[0], 1e9 * delays[-1]), labels, path)


def draw_channels(channels: Channels, surface: Grid | None, path: Path) -> None:
    """One row for each named (G, H): in beamspace if `surface` is known, else by element."""
    maps: Maps = {}
    for name, (G, H) in channels.items():
        if surface is None:
            power = (
                np.sum(np.abs(G.astype(complex)) ** 2, axis=0) * np.abs(H.T.astype(complex)) ** 2
            )
            maps[name] = {"": power}
        else:
            maps[name] = {f", user {k}": _beams(G, h, surface) for k, h in enumerate(H.T[:USERS])}
    if surface is None:
        _draw(maps, None, ("Element", "User"), path)
    else:
        _draw(
            maps, (-1, 1, -1, 1), ("Spatial frequency along a row / π", "Along a column / π"), path
        )


def _draw(
    maps: Maps,
    extent: tuple[float, float, float, float] | None,
    labels: tuple[str, str],
    path: Path,
) -> None:
    peak = max(image.max() for row in maps.values() for image in row.values())
    columns = len(next(iter(maps.values())))
    figure = Figure(
        figsize=(max(2.4 * columns + 1, 6), 2.2 * len(maps) + 0.3), layout="constrained"
    )
    grid = figure.subplots(len(maps), columns, squeeze=False, sharex=True, sharey=True)
    for row, (name, images) in zip(grid, maps.items(), strict=True):
        for axes, (part, image) in zip(row, images.items(), strict=True):
            shown = axes.imshow(
                _relative_db(image, peak),
                vmin=-RANGE_DB,
                vmax=0,
                aspect="auto",
                origin="lower",
                extent=extent,
            )
            axes.set_title(name + part, fontsize=10)
    figure.supxlabel(labels[0], size=10)
    figure.supylabel(labels[1], size=10)
    figure.colorbar(shown, ax=grid, label="Cascaded power (dB)")
    with atomic(path) as partial:
        figure.savefig(partial, format=path.suffix[1:].lower(), dpi=110)
