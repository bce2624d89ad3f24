"""Which axis of a stored Y and Phi is which.

A layout is spelt with one letter per axis: L configurations, M antennas, K users (or pilot
samples), N elements, and B for trials. "python" is B..LMK,LN and "matlab" is MKLB..,NL.
"""

import re
from typing import NamedTuple

import numpy as np

from unfolded_uamp.files.limits import FileError


class Reading(NamedTuple):
    y_axes: str
    phi_axes: str

    def __str__(self) -> str:
        return f"{self.y_axes},{self.phi_axes}"

    @property
    def trials_last(self) -> bool:
        return self.y_axes.endswith("B")


def arrange(array: np.ndarray, axes: str, order: str) -> np.ndarray:
    """Bring `array` from `axes` to (trials..., `order`). A missing axis has length 1."""
    axes += "".join(letter for letter in order if letter not in axes)
    array = array.reshape(array.shape + (1,) * (len(axes) - array.ndim))
    trials = [place for place, letter in enumerate(axes) if letter == "B"]
    return array.transpose(trials + [axes.index(letter) for letter in order])


def _habits(ndim: int, is_cell: bool) -> dict[str, list[list[str]]]:
    """The axes that each habit may give Y. A second list counts only for a named habit."""
    extra = "B" * (ndim - 3)
    if is_cell:
        blocks = ["LMK" + extra] if ndim > 2 else ["LM"]
        return {"python": [blocks], "matlab": [blocks + (["BMKL"] if ndim == 4 else [])]}
    if ndim < 3:  # K = 1 or L = 1, with that axis dropped
        return {"python": [["LM"[:ndim]]], "matlab": [["MK", "ML"] if ndim == 2 else []]}
    return {
        "python": [[extra + "LMK"], [extra + "BLM"]],
        "matlab": [["MKL" + extra], ["MLB" + extra]],
    }


def _parse(layout: str, ndim: int) -> tuple[str, str | None]:
    y_axes, _, phi_axes = re.sub(r"[\sx]", "", layout).upper().replace("T", "K").partition(",")
    core = y_axes.replace("B", "")
    is_valid = "L" in core and set(core) <= set("LMK") and len(set(core)) == len(core)
    if not is_valid or phi_axes not in ("", "LN", "NL"):
        raise FileError(
            f"--layout {layout} is not understood; give python, matlab, or the axes of Y and of "
            "Phi in letters, such as MKL,NL (B for trials)."
        )
    if "B" not in y_axes and ndim > len(y_axes) == 3:  # further axes are trials
        trials = "B" * (ndim - 3)
        y_axes = trials + y_axes if y_axes[0] == "L" else y_axes + trials
    return y_axes, phi_axes or None


def choose_reading(
    Y: np.ndarray, Phi: np.ndarray, is_cell: bool, samples: int | None, layout: str | None
) -> Reading:
    """The one reading that `layout` and the sizes leave. `samples` is the pilots' length."""
    habits, named = _habits(Y.ndim, is_cell), (layout or "").lower()
    phi_options, usual = ["LN", "NL"], None
    if named in habits:
        tiers, usual = habits[named], "LN" if named == "python" else "NL"
    elif layout:
        y_axes, phi_axes = _parse(layout, Y.ndim)
        tiers = [[y_axes] if len(y_axes) >= Y.ndim else []]
        phi_options = [phi_axes] if phi_axes else phi_options
    else:
        python, matlab = habits.values()
        tiers = [list(dict.fromkeys(python[0] + matlab[0]))]

    def fits(y_axes: str, phi_axes: str) -> bool:
        L, _, K = arrange(Y, y_axes, "LMK").shape[-3:]
        return Phi.shape[phi_axes.index("L")] == L and samples in (None, K)

    options = ([Reading(y, p) for y in tier for p in phi_options if fits(y, p)] for tier in tiers)
    readings = next((found for found in options if found), [])
    if len(readings) == 2 and readings[0].y_axes == readings[1].y_axes:  # only Phi is in doubt
        documented = readings[0].y_axes.endswith("LMK") and not is_cell
        if usual is None and (documented or np.allclose(Phi, Phi.T, 0, 1e-6 * np.abs(Phi).max())):
            usual = "LN"
        readings = [reading for reading in readings if usual in (None, reading.phi_axes)]
    if len(readings) == 1:
        return readings[0]

    sizes = f"Y is {' x '.join(map(str, Y.shape))} and Phi is {' x '.join(map(str, Phi.shape))}"
    if readings:
        raise FileError(
            f"{sizes}, which can be read in more than one way. Give --layout python (Y as L x M x "
            "K, Phi as L x N), --layout matlab (M x K x L, N x L), or one of: "
            + "  ".join(map(str, readings))
        )
    pilots = (
        ""
        if samples is None
        else f", and the pilots need {samples} samples a block (or --pilots-name none)"
    )
    raise FileError(
        f"{sizes}, which do not fit {f'layout {layout}' if layout else 'together'}: both need an "
        f"axis of the L configurations{pilots}. Name their axes with --layout, such as MKL,NL."
    )
