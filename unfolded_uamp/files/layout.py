"""Which axis of a stored Y and Phi is which.

A layout is spelt with one letter per axis: L configurations, M antennas, K users (or pilot
samples), N elements, F subcarriers, S captures that share G, and B for trials. "python" is
B..SFLMK,LN and "matlab" is MKLFSB..,NL.
"""

import re
from typing import NamedTuple

import numpy as np

from unfolded_uamp.files.limits import FileError

HABITS = ("python", "matlab")


class Reading(NamedTuple):
    y_axes: str
    phi_axes: str

    def __str__(self) -> str:
        return f"{self.y_axes},{self.phi_axes}"

    @property
    def trials_last(self) -> bool:
        return self.y_axes[-1] in "BSF"


class Wanted(NamedTuple):
    """What the other inputs say about Y's axes."""

    samples: int | None = None
    """The length of the pilots."""
    subcarriers: int | None = None
    is_sequence: bool = False

    @property
    def outer(self) -> str:
        """The axes between the trials and one capture's L x M x K."""
        return "S" * self.is_sequence + "F" * (self.subcarriers is not None)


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


def _name_outer(y_axes: str, wanted: Wanted) -> str | None:
    """Of the axes of trials, the one nearest to the capture is F, and the next is S."""
    for letter in reversed(wanted.outer):
        if letter not in y_axes and "B" in y_axes:
            at = y_axes.rindex("B") if y_axes.startswith("B") else y_axes.index("B")
            y_axes = y_axes[:at] + letter + y_axes[at + 1 :]
        elif letter not in y_axes and (letter, wanted.subcarriers) != ("F", 1):
            return None
    return y_axes


def _parse(layout: str, ndim: int, outer: str) -> tuple[str, str | None]:
    y_axes, _, phi_axes = re.sub(r"[\sx]", "", layout).upper().replace("T", "K").partition(",")
    core = y_axes.replace("B", "")
    is_valid = "L" in core and set(core) <= set("LMKSF") and len(set(core)) == len(core)
    if not is_valid or phi_axes not in ("", "LN", "NL"):
        raise FileError(
            f"--layout {layout} is not understood; give python, matlab, or the axes of Y and of "
            "Phi in letters, such as MKL,NL (F for subcarriers, S for captures that "
            "share G, B for trials)."
        )
    for letter, flag in (("F", "--subcarriers"), ("S", "--shared-g")):
        if letter in core and letter not in outer:
            raise FileError(f"--layout {layout} has an axis {letter}; add {flag}, or call it B.")
    if (
        "B" not in y_axes and ndim > len(y_axes) and set(core) >= set("LMK")
    ):  # further axes are trials
        trials = "B" * (ndim - len(y_axes))
        y_axes = trials + y_axes if y_axes[0] in "LSF" else y_axes + trials
    return y_axes, phi_axes or None


def possible_readings(
    Y: np.ndarray, Phi: np.ndarray, is_cell: bool, wanted: Wanted, layout: str | None
) -> list[Reading]:
    """What `layout` and the sizes leave."""
    habits, named = _habits(Y.ndim, is_cell), (layout or "").lower()
    phi_options, usual = ["LN", "NL"], None
    if named in habits:
        tiers, usual = habits[named], "LN" if named == "python" else "NL"
    elif layout:
        y_axes, phi_axes = _parse(layout, Y.ndim, wanted.outer)
        tiers = [[y_axes] if len(y_axes) >= Y.ndim else []]
        phi_options = [phi_axes] if phi_axes else phi_options
    else:
        python, matlab = habits.values()
        tiers = [list(dict.fromkeys(python[0] + matlab[0]))]

    tiers = [[y for y in (_name_outer(y, wanted) for y in tier) if y] for tier in tiers]

    def fits(y_axes: str, phi_axes: str) -> bool:
        sizes = dict(zip(y_axes, Y.shape, strict=False))
        needed = {"L": Phi.shape[phi_axes.index("L")], "K": wanted.samples, "F": wanted.subcarriers}
        return all(size in (None, sizes.get(letter, 1)) for letter, size in needed.items())

    options = ([Reading(y, p) for y in tier for p in phi_options if fits(y, p)] for tier in tiers)
    readings = next((found for found in options if found), [])
    if len(readings) == 2 and readings[0].y_axes == readings[1].y_axes:  # only Phi is in doubt
        documented = readings[0].y_axes.endswith("LMK") and not is_cell
        if usual is None and (documented or np.allclose(Phi, Phi.T, 0, 1e-6 * np.abs(Phi).max())):
            usual = "LN"
        readings = [reading for reading in readings if usual in (None, reading.phi_axes)]
    return readings


def choose_reading(
    Y: np.ndarray, Phi: np.ndarray, is_cell: bool, wanted: Wanted, layout: str | None
) -> Reading:
    readings = possible_readings(Y, Phi, is_cell, wanted, layout)
    if len(readings) == 1:
        return readings[0]

    sizes = f"Y is {' x '.join(map(str, Y.shape))} and Phi is {' x '.join(map(str, Phi.shape))}"
    if readings:
        spelt = {
            "python": f"Y as {' x '.join(wanted.outer + 'LMK')}, Phi as L x N",
            "matlab": f"{' x '.join('MKL' + wanted.outer[::-1])}, N x L",
        }
        usual_ways = "".join(f"--layout {n} ({axes}), " for n, axes in spelt.items() if not layout)
        raise FileError(
            f"{sizes}, which can be read in more than one way. Give {usual_ways}"
            f"{'--layout as' if layout else 'or'} one of: {'  '.join(map(str, readings))}"
        )
    needs = ["both need an axis of the L configurations"]
    if wanted.samples is not None:
        needs.append(f"the pilots need {wanted.samples} samples a block (or --pilots-name none)")
    if wanted.subcarriers is not None:
        needs.append(f"Y needs an axis F of the {wanted.subcarriers} subcarriers")
    if wanted.is_sequence:
        needs.append("--shared-g needs an axis S of captures in Y")
    advice = f"Name their axes with --layout, such as MKL{wanted.outer[::-1]},NL."
    if not set(Phi.shape) & {*Y.shape, 1}:
        advice = "No order of the axes helps; check that this Phi belongs to this Y."
    elif layout and layout.lower() not in HABITS:
        advice = f"The layout needs one letter for each of Y's {Y.ndim} axes, in the order above."
    raise FileError(
        f"{sizes}, which do not fit {f'layout {layout}' if layout else 'together'}: "
        f"{', and '.join(needs)}. {advice}"
    )
