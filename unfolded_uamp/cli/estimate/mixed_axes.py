"""Whether an axis that was taken for trials holds antennas or users. No size can tell.

Trials have channels of their own, so a capture that mixes them is not of the model's form, and
most of it passes for noise.
"""

import warnings
from typing import Any

import numpy as np

from unfolded_uamp.api.estimator import estimate
from unfolded_uamp.api.result import Estimate
from unfolded_uamp.files.captures.capture import Capture

MIXED_SNR = 30.0
"""Mixed trials leave an SNR of a few dB, so a capture above this ratio needs no test."""
MARGIN = 4.0
"""By which both the noise and the error must fall. Neither estimate is off by as much."""
MOST_ROWS = 16


def mixed_axes(capture: Capture, result: Estimate, link: dict[str, Any]) -> list[str]:
    """A warning that names the right layout, if one capture fits it far better."""
    Y, (y_axes, phi_axes) = capture.Y, capture.reading
    is_plain = all(part is None for part in (capture.X, capture.combiner, capture.observed))
    if not (capture.inferred and is_plain and capture.Phi.ndim == 2 and "S" not in y_axes):
        return []
    if (
        y_axes.count("B") != 1
        or 1 in (len(Y), *Y.shape[-2:])
        or capture.power_units
        or result.hardware
    ):
        return []
    link = {name: link[name] for name in ("surface", "subcarriers", "direct_link")}
    noise, error = (np.mean(x, dtype=float) for x in (result.noise_variance, result.expected_nmse))
    if np.mean(np.abs(Y[:MOST_ROWS].astype(complex)) ** 2) > MIXED_SNR * noise:
        return []
    for letter, axis in (("M", -2), ("K", -1)):
        with warnings.catch_warnings(action="ignore"):
            other = estimate(Y[:MOST_ROWS].swapaxes(0, axis)[0], capture.Phi, **link)
        if MARGIN * other.noise_variance < noise and MARGIN * other.expected_nmse < error:
            better = y_axes.translate(str.maketrans("B" + letter, letter + "B"))
            return [
                f"Y is read as {y_axes}, but fits far better with its trials on another axis; "
                f"give --layout {better},{phi_axes}, with M and K exchanged if need be."
            ]
    return []
