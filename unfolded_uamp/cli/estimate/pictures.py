"""What `--plot` draws: the channel, the hardware, or predicted against measured power."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from unfolded_uamp.api.hardware import Hardware
from unfolded_uamp.api.result import Estimate
from unfolded_uamp.cli.estimate.findings import MOST_STATES, NOISY, first_capture, stuck
from unfolded_uamp.cli.estimate.power import level_db
from unfolded_uamp.evaluation.picture import draw_channels, draw_paths
from unfolded_uamp.files.atomic import atomic
from unfolded_uamp.files.captures.capture import Capture
from unfolded_uamp.system.geometry import Grid

MOST_POINTS, RANGE_DB = 5000, 50


def _save(figure: Figure, path: Path) -> None:
    with atomic(path) as partial:
        figure.savefig(partial, format=path.suffix[1:].lower(), dpi=110)


def draw_channel(capture: Capture, result: Estimate, panels: list[Grid], path: Path) -> None:
    """The first trial's. Several panels have no common beams, and are shown by element."""
    first, where, band = [0] * (result.G.ndim - 2), "", capture.subcarriers
    surface = panels[0] if len(panels) == 1 else None
    pairs = {"Estimate": (result.G, result.H), "Truth": capture.truth}
    if surface and band is not None and band.size > 1:
        shown = {n: (p[0][*first[1:]], p[1][*first[1:]]) for n, p in pairs.items() if p}
        draw_paths(shown, surface, band.ravel(), path)
        return
    if band is not None:
        first[-1] = int(np.abs(band).argmin())
        where = f" at {band[first[-1]] / 1e6:+.3g} MHz"
    shown = {f"{n}{where}": (p[0][*first], p[1][*first]) for n, p in pairs.items() if p}
    draw_channels(shown, surface, path)


def _draw_slots(axes: Axes, hardware: Hardware) -> None:
    slots, phases = np.arange(len(hardware.slot_gain)), np.angle(hardware.slot_gain, deg=True)
    lost = ~np.isfinite(hardware.slot_noise)
    noisy = ~lost & (hardware.slot_noise > NOISY)
    axes.plot(slots[~lost & ~noisy], phases[~lost & ~noisy], ".")
    for name, chosen, style in (("noisy", noisy, "C1^"), ("lost", lost, "C3x")):
        if chosen.any():
            axes.plot(slots[chosen], np.where(lost, 0, phases)[chosen], style, label=name)
            axes.legend(fontsize=8)
    reach = max(10, 1.15 * np.abs(phases).max())
    axes.set(title="Slots", xlabel="Slot", ylabel="Phase (°)", ylim=(-reach, reach))


def _draw_states(axes: Axes, hardware: Hardware) -> None:
    circle = np.abs(hardware.commanded).max() * np.exp(1j * np.linspace(0, 2 * np.pi, 200))
    axes.plot(circle.real, circle.imag, color="0.8", linewidth=0.8)
    commanded, states = hardware.commanded, np.atleast_2d(hardware.states)
    if len(commanded) <= MOST_STATES:
        for asked, real in zip(commanded, states.mean(0), strict=True):
            axes.plot([asked.real, real.real], [asked.imag, real.imag], color="0.6", linewidth=0.8)
        axes.plot(commanded.real, commanded.imag, "ko", fillstyle="none", label="commanded")
    label = "real, across the band" if len(states) > 1 else "real"
    axes.plot(states.real.ravel(), states.imag.ravel(), "C0.", label=label)
    axes.set(title="States", xlabel="Real part", ylabel="Imaginary part", aspect="equal")
    axes.legend(fontsize=8, loc="center")


def _laid_out(values: np.ndarray, panels: list[Grid]) -> np.ndarray:
    """The panels side by side, with NaN between and below them."""
    height = max(rows for rows, _ in panels)
    parts = np.split(values.astype(float), np.cumsum([r * c for r, c in panels])[:-1])
    padded = (
        np.pad(part.reshape(panel), ((0, height - panel[0]), (0, 1)), constant_values=np.nan)
        for part, panel in zip(parts, panels, strict=True)
    )
    return np.hstack([*padded])[:, :-1]


def _draw_surface(figure: Figure, axes: Axes, hardware: Hardware, panels: list[Grid]) -> None:
    is_stuck = stuck(hardware)
    phases = np.where(is_stuck, np.nan, np.angle(hardware.element_gain, deg=True))
    reach, colours = max(10, np.nanmax(np.abs(phases))), colormaps["coolwarm"]
    shown = axes.imshow(_laid_out(phases, panels), cmap=colours, vmin=-reach, vmax=reach)
    if is_stuck.any():
        axes.plot(*np.nonzero(_laid_out(is_stuck, panels) == 1)[::-1], "kx")
    axes.set(title="Elements" + " (× stuck)" * bool(is_stuck.any()), xlabel="Column", ylabel="Row")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    figure.colorbar(shown, ax=axes, label="Phase error (°)", shrink=0.8)


def draw_hardware(hardware: Hardware, panels: list[Grid], path: Path) -> None:
    """Of the first capture. Without the surface's shape, nothing is known of single elements."""
    hardware, count = first_capture(hardware), 2 + bool(panels)
    figure = Figure(figsize=(3.7 * count, 3.4), layout="constrained")
    row: Any = figure.subplots(1, count)
    _draw_slots(row[0], hardware)
    _draw_states(row[1], hardware)
    if panels:
        _draw_surface(figure, row[2], hardware, panels)
    _save(figure, path)


def draw_held_out(measured: np.ndarray, predicted: np.ndarray, unit: str, path: Path) -> None:
    step = -(-len(measured) // MOST_POINTS)
    levels = level_db(np.stack([measured[::step], predicted[::step]]))
    levels = levels.clip(levels.max() - RANGE_DB)
    ends = levels.min() - 1, levels.max() + 1
    figure = Figure(figsize=(4.2, 4), layout="constrained")
    axes = figure.subplots()
    axes.plot(ends, ends, color="0.7", linewidth=0.8)
    axes.plot(*levels, ".")
    axes.set(xlabel=f"Measured ({unit})", ylabel=f"Predicted ({unit})", xlim=ends, ylim=ends)
    axes.set(title=f"{len(measured)} readings that the fit has not seen", aspect="equal")
    _save(figure, path)
