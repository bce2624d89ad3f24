"""Plots from the rows of results.csv alone."""

import math
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, NullLocator, ScalarFormatter

from unfolded_uamp.evaluation.results import Row, grouped
from unfolded_uamp.files.atomic import atomic


class Style(NamedTuple):
    """Colours are Okabe and Ito's; marker and line alone tell the methods apart in greyscale."""

    label: str
    colour: str
    marker: str
    line: Any


STYLES = {
    "unfolded": Style("Unfolded (trained)", "#D55E00", "o", "-"),
    "block-uamp": Style("Block UAMP (untrained)", "#E69F00", "s", "--"),
    "uamp": Style("UAMP (Algorithm 1)", "#0072B2", "^", "-."),
    "unfolded-paper": Style("Algorithm 1, trained", "#56B4E9", "v", "-"),
    "als": Style("ALS, spectral start", "#009E73", "x", "--"),
    "als-random": Style("ALS, random start", "#005C44", "+", ":"),
    "als-plain": Style("ALS, no ridge", "#7A9A01", "1", "-."),
    "vamp": Style("VAMP (reconstruction)", "#CC79A7", "D", ":"),
    "ls": Style("Least squares", "#777777", "<", "--"),
    "krf": Style("KRF", "#8C6D31", ">", "-."),
    "beamspace": Style("Beamspace (trained)", "#6A3D9A", "*", "-"),
    "beamspace-untrained": Style("Beamspace (untrained)", "#A983D1", "p", "--"),
    "oracle": Style("Oracle ALS", "#555555", ".", ":"),
    "crlb": Style("CRLB", "black", "", "-"),
    "perfect-knowledge": Style("Perfect knowledge", "black", "", "--"),
    "random-phases": Style("Random phases", "#777777", "", ":"),
}
PLOTS = {
    "nmse": ("nmse_db", "NMSE of the cascaded channel (dB)"),
    "nmse_g": ("nmse_g_db", "NMSE of G (dB)"),
    "nmse_h": ("nmse_h_db", "NMSE of H (dB)"),
    "noise": ("noise_ratio", "Estimated / true noise variance"),
    "time": ("seconds", "Time per estimate (s)"),
    "rate": ("rate", "Sum rate (bit/s/Hz)"),
    "net_rate": ("net_rate", "Sum rate net of pilots (bit/s/Hz)"),
}
SWEEPS = {
    "snr_db": "SNR (dB)",
    "L": "RIS configurations L",
    "N": "RIS elements N",
    "depth": "Layers or iterations",
    "case": "Case",
}
CEILING_DB = 5.0
"""A diverged mean above this is drawn at the top edge, so that it does not stretch the axis."""


def style_of(method: str) -> Style:
    choice = zlib.crc32(method.encode())  # a user's method looks the same in every plot
    colours = ("#B2182B", "#2166AC", "#4D9221", "#762A83", "#B35806")
    other = Style(method, colours[choice % 5], "hPXd"[choice % 4], (0, (4, 1, 1, 1, 1, 1)))
    return STYLES.get(method, other)


def _draw_panel(axes: Axes, rows: list[Row], column: str) -> bool:
    """Returns whether a value was above the ceiling."""
    clipped = False
    for place, (method, series) in enumerate(grouped(rows, "method").items()):
        series = sorted(series, key=lambda row: float(row["x"]))
        x = [float(row["x"]) for row in series]
        y = np.array([float(row[column] or "nan") for row in series])
        if np.isnan(y).all():
            continue
        if column.endswith("_db"):
            clipped |= bool((y > CEILING_DB).any())
            y = np.minimum(y, CEILING_DB)
        style = style_of(method)
        is_table = rows[0]["sweep"] == "case" or len(x) == 1
        axes.plot(
            x,
            y,
            label=style.label,
            color=style.colour,
            marker=style.marker or ("_" if is_table else ""),
            linestyle="" if is_table else style.line,
            markerfacecolor="none",
            markersize=max(8 - 0.7 * place, 4.5) if style.marker else 14,  # nested where they tie
            linewidth=1.2 if style.marker else 0.8,
            zorder=3 - place / 100 if style.marker else 4,
        )
    return clipped


def _scale_axes(axes: Axes, rows: list[Row], column: str) -> None:
    xs = sorted({float(row["x"]) for row in rows})
    if rows[0]["sweep"] in ("N", "L") and xs[-1] >= 8 * xs[0]:
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter(ScalarFormatter())
        axes.xaxis.set_minor_locator(NullLocator())
    if len(xs) <= 10 or rows[0]["sweep"] == "case":
        axes.xaxis.set_major_locator(FixedLocator(xs))
    axes.grid(alpha=0.3)
    if column == "seconds":
        axes.set_yscale("log")
    if column == "noise_ratio":
        axes.axhline(1, color="black", linewidth=0.8, zorder=1)
        axes.set_ylim(0, 2)


def draw_figure(rows: list[Row], column: str, label: str) -> Figure:
    panels = grouped(rows, "panel")
    columns = 2 if len(panels) == 4 else min(len(panels), 3)
    height = math.ceil(len(panels) / columns)
    figure = Figure(figsize=(max(3.5 * columns, 5.5), 2.7 * height + 1.2), layout="constrained")
    legend: dict[str, Any] = {}
    first, clipped = None, False
    for place, (panel, panel_rows) in enumerate(panels.items()):
        axes = figure.add_subplot(height, columns, place + 1, sharey=first)
        first = first or axes
        clipped |= _draw_panel(axes, panel_rows, column)
        _scale_axes(axes, panel_rows, column)
        axes.set_title(panel, fontsize="medium")
        axes.set_xlabel(SWEEPS.get(rows[0]["sweep"], rows[0]["sweep"]))
        axes.set_ylabel(label if place % columns == 0 else "")
        legend |= {name: line for line, name in zip(*axes.get_legend_handles_labels(), strict=True)}
    title = f"Points at +{CEILING_DB:g} dB are at or above it" if clipped else None
    across = 4 if columns == 3 else 3
    figure.legend(
        legend.values(),
        legend,
        loc="outside lower center",
        ncols=across,
        frameon=False,
        title=title,
    )
    return figure


def draw_plots(rows: list[Row], folder: Path) -> list[Path]:
    """Write a PNG and a PDF of every quantity that has values; return the PNGs."""
    written = []
    with matplotlib.rc_context({"font.size": 9, "pdf.fonttype": 42}):  # journals refuse Type 3
        for name, (column, label) in PLOTS.items():
            if not any(row[column] for row in rows):
                continue
            figure = draw_figure(rows, column, label)
            for kind in ("png", "pdf"):
                with atomic(folder / f"{name}.{kind}") as partial:
                    figure.savefig(partial, format=kind, dpi=130)
            written.append(folder / f"{name}.png")
    return written
