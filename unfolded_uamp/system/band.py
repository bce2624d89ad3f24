"""The subcarriers of a wideband link."""

from typing import NamedTuple

import numpy as np


class Band(NamedTuple):
    offsets_hz: np.ndarray  # (F,) from the carrier, in double precision and in any order
    carrier_hz: float | None = None
    """Without it, beam squint is not modelled."""
