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


def _relative_db(power: np.ndarray, reference: float) -> np.ndarray:
    return 10 * np.log10(power / (reference or 1) + 1e-12)


def _beams(G: np.ndarray, h: np.ndarray, surface: Grid) -> np.ndarray:
    """One user's power in each direction from the surface, summed over the antennas."""
    size = [OVERSAMPLING * n if n > 1 else 1 for n in surface]
    spectra = (np.fft.fft2((g * h).reshape(surface), size) for g in G.astype(complex))
    return np.fft.fftshift(np.sum([np.abs(spectrum) ** 2 for spectrum in spectra], axis=0))


def draw_channels(
    channels: Mapping[str, tuple[np.ndarray, np.ndarray]], surface: Grid | None, path: Path
) -> None:
    """One row for each named (G, H): in beamspace if `surface` is known, else by element."""
    maps = {}
    for name, (G, H) in channels.items():
        if surface is None:
            power = (
                np.sum(np.abs(G.astype(complex)) ** 2, axis=0) * np.abs(H.T.astype(complex)) ** 2
            )
            maps[name] = {"": power}
        else:
            maps[name] = {f", user {k}": _beams(G, h, surface) for k, h in enumerate(H.T[:USERS])}
    peak = max(image.max() for row in maps.values() for image in row.values())
    columns = len(next(iter(maps.values())))
    figure = Figure(
        figsize=(max(2.4 * columns + 1, 6), 2.2 * len(maps) + 0.3), layout="constrained"
    )
    grid = figure.subplots(len(maps), columns, squeeze=False, sharex=True, sharey=True)
    for row, (name, images) in zip(grid, maps.items(), strict=True):
        for axes, (part, image) in zip(row, images.items(), strict=True):
            extent = None if surface is None else (-1, 1, -1, 1)
            shown = axes.imshow(
                _relative_db(image, peak),
                vmin=-RANGE_DB,
                vmax=0,
                aspect="auto",
                origin="lower",
                extent=extent,
            )
            axes.set_title(name + part, fontsize=10)
    figure.supxlabel("Element" if surface is None else "Spatial frequency along a row / π", size=10)
    figure.supylabel("User" if surface is None else "Along a column / π", size=10)
    figure.colorbar(shown, ax=grid, label="Cascaded power (dB)")
    with atomic(path) as partial:
        figure.savefig(partial, format=path.suffix[1:].lower(), dpi=110)
