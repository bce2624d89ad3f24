"""The variables of an output file. docs/files.md describes them."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from unfolded_uamp.api.result import Estimate
from unfolded_uamp.cli.estimate.power import level_db
from unfolded_uamp.cli.estimate.report import FLAGS
from unfolded_uamp.files.captures.capture import Capture
from unfolded_uamp.files.hardware import hardware_variables
from unfolded_uamp.files.output import check_size


def check_room(path: Path, capture: Capture, method: str, patterns: np.ndarray | None) -> None:
    """Refuse before the work what the file could not hold after it."""
    N, M, K = (capture.sizes[letter] for letter in "NMK")
    predicted = 0 if patterns is None else len(patterns) * M * K
    entries = max(N * (M * K if method == "ls" else max(M, K)), predicted)
    check_size(
        path, math.prod(capture.Y.shape[:-3]) * entries * np.result_type(capture.Y, 1j).itemsize
    )


def variables(
    capture: Capture, result: Estimate, method: str, patterns: np.ndarray | None
) -> dict[str, tuple[Any, str]]:
    """Each with its axes. `patterns` (L', N) are configurations to predict."""
    lead = "B" + capture.outer
    figures = {name: getattr(result, name) for name in ("noise_variance", "expected_nmse", *FLAGS)}
    figures["iterations"] = result.iterations.astype(float)  # as MATLAB counts
    described = {"G": (result.G, f"{lead}MN"), "H": (result.H, f"{lead}NK")}
    described |= {name: (value, lead.removesuffix("F")) for name, value in figures.items()}
    if result.direct is not None:
        described["direct"] = (result.direct, f"{lead}MK")
    if method == "ls":
        described["cascaded"] = (result.cascaded(), f"{lead}NMK")
    if capture.subcarriers is not None:
        described["subcarriers"] = (capture.subcarriers, "F")
    if capture.carrier is not None:
        described["carrier"] = (capture.carrier, "")
    if result.hardware is not None:
        described |= hardware_variables(result.hardware, lead.removesuffix("F"))
    if patterns is not None and capture.power_units is None:
        described["predicted"] = (result.predict(patterns), f"{lead}LMK")
    elif patterns is not None:
        power = np.abs(result.predict(patterns)) ** 2
        in_units = power if capture.power_units == "linear" else level_db(power)
        described["predicted_power"] = (in_units, f"{lead}LMK")
    return described
