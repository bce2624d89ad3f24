"""results.csv: one row per point and method. docs/files.md describes the columns."""

import csv
import io
import math
from pathlib import Path

from unfolded_uamp.evaluation.statistics import Tally
from unfolded_uamp.files.atomic import write_text
from unfolded_uamp.files.limits import FileError, reading
from unfolded_uamp.system.metrics import decibels

FORMAT_VERSION = 1
RESULTS = "results.csv"
ERRORS = ("nmse", "nmse_g", "nmse_h")
SETTINGS = ("N", "M", "K", "L", "phases", "snr_db")
COLUMNS = (
    *("panel", "sweep", "x", "method"),
    *(f"{error}{end}_db" for error in ERRORS for end in ("", "_low", "_high")),
    *("trials", "stopped", "diverged", "iterations", "noise_ratio", "seconds"),
    *("rate", "rate_low", "rate_high", "net_rate"),
    *SETTINGS,
    *("note", "format_version"),
)
Row = dict[str, str]


def figures(tally: Tally) -> Row:
    if tally.note:
        return {"note": tally.note}
    row: Row = {}
    for name, mean in tally.means.items():
        width = mean.half_width()
        ends = {"": mean.value, "_low": mean.value - width, "_high": mean.value + width}
        if name in ERRORS:
            ends["_low"] = 0 if math.isinf(width) else ends["_low"]
            row |= {f"{name}{end}_db": f"{decibels(value):.3f}" for end, value in ends.items()}
        elif name == "rate":
            row |= {f"rate{end}": f"{value:.3f}" for end, value in ends.items()}
        elif name == "diverged":
            row[name] = str(round(mean.value * mean.count))
        else:
            row[name] = f"{mean.value:.4g}"
    return row


def write_results(path: Path, rows: list[Row]) -> None:
    text = io.StringIO()
    writer = csv.DictWriter(text, COLUMNS, restval="", lineterminator="\n")
    writer.writeheader()
    writer.writerows(row | {"format_version": str(FORMAT_VERSION)} for row in rows)
    write_text(path, text.getvalue())


def read_results(path: Path) -> list[Row]:
    with reading(path, "an evaluation's results.csv"), path.open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
        if (version := max(int(row["format_version"]) for row in rows)) > FORMAT_VERSION:
            raise FileError(
                f"{path} has results format {version}, but this release reads up to "
                f"{FORMAT_VERSION}; upgrade unfolded-uamp."
            )
        return [{column: row[column] for column in COLUMNS} for row in rows]


def grouped(rows: list[Row], column: str) -> dict[str, list[Row]]:
    groups: dict[str, list[Row]] = {}
    for row in rows:
        groups.setdefault(row[column], []).append(row)
    return groups


def _cell(row: Row) -> str:
    if row["note"]:
        return "n/a"
    parts = []
    if row["nmse_db"]:
        mean, high = float(row["nmse_db"]), float(row["nmse_high_db"])
        parts.append(f"{mean:.2f} ±{high - mean:.2f}" if math.isfinite(mean) else row["nmse_db"])
    if row["diverged"] not in ("", "0"):
        parts.append(f"({row['diverged']} div.)")
    if row["rate"]:
        parts.append(f"[{float(row['rate']):.1f}, {float(row['net_rate']):.1f}]")
    if row["seconds"]:
        parts.append(f"{1e3 * float(row['seconds']):.1f} ms")
    return " ".join(parts)


def table(rows: list[Row]) -> str:
    """The main columns, for the terminal."""
    lines = ["Cascaded NMSE in dB, ± the upper half of its 95% interval."]
    if any(row["rate"] for row in rows):
        lines.append("In brackets: the sum rate in bit/s/Hz, and the rate net of the pilots.")
    for panel, panel_rows in grouped(rows, "panel").items():
        cells = [[rows[0]["sweep"], *grouped(panel_rows, "method"), "trials"]]
        for x, point in grouped(panel_rows, "x").items():
            stopped = "cap" if any(row["stopped"] == "cap" for row in point) else "interval"
            cells.append([x, *map(_cell, point), f"{point[0]['trials']} ({stopped})"])
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines += ["", panel] if panel else [""]
        lines += [
            "  ".join(c.rjust(w) for c, w in zip(line, widths, strict=True)) for line in cells
        ]
    notes = {row["method"]: row["note"] for row in reversed(rows) if row["note"]}
    return "\n".join(lines + [f"n/a for {method}: {note}" for method, note in notes.items()])
