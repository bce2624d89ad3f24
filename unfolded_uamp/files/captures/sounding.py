"""What a capture's file says of how it was sounded: a combiner, and what was observed."""

import numpy as np

from unfolded_uamp.files.layout import arrange, placements
from unfolded_uamp.files.limits import FileError


def _shape(array: np.ndarray) -> str:
    return " x ".join(map(str, array.shape))


def slot_orders(
    array: np.ndarray, axes: str, recorded: str, is_cell: bool, last: bool
) -> list[str]:
    """How a matrix with `axes`, or one for each slot, may be stored. `last` puts L last first."""
    if len(recorded) == array.ndim and set(recorded) - {"L"} == set(axes):
        return [recorded]
    if array.ndim < 3:
        return [axes]
    return ["L" + axes] if is_cell else ["L" + axes, axes + "L"][:: -1 if last else 1]


def combiner(W: np.ndarray, source: str, orders: list[str], L: int, R: int) -> np.ndarray:
    """(R, M) or (L, R, M)"""
    for axes in orders:
        sizes = dict(zip(axes, W.shape, strict=False))
        if len(axes) == W.ndim and (sizes.get("L", L), sizes["R"]) == (L, R):
            return arrange(W, axes, "L" * ("L" in axes) + "RM")
    raise FileError(
        f"The combiner {source} is {_shape(W)}, but Y has {R} chains and {L} configurations; save "
        f"it as {R} x M, {L} x {R} x M or {R} x M x {L}, so that Y = W Z. If yours is Y = W' Z, "
        "save its conjugate transpose."
    )


def mask(marks: np.ndarray, source: str, shape: tuple[int, ...], y_axes: str) -> np.ndarray:
    """True where Y, stored with `shape` and `y_axes`, was observed. It has those axes, but I."""
    if not np.isin(marks, (0, 1)).all():
        raise FileError(f"{source} must hold 1 where Y was observed and 0 elsewhere, not indices.")
    ways = placements(marks.shape, shape)
    if marks.ndim == len(shape) and marks.shape in ways:
        ways = [marks.shape]
    if len(ways) != 1:
        raise FileError(
            f"{source} is {_shape(marks)}, which fits Y ({' x '.join(map(str, shape))}) in "
            f"{'more than one' if ways else 'no'} way; give it Y's axes, with length 1 along "
            "those where it does not change."
        )
    seen = marks.reshape(ways[0]) != 0
    return np.asarray(seen.all(y_axes.index("I"))) if "I" in y_axes else seen


def without_repeats(seen: np.ndarray) -> np.ndarray:
    """A mask with length 1 along each axis where it does not change."""
    for axis in range(seen.ndim):
        if ((first := seen.take([0], axis)) == seen).all():
            seen = first
    return seen
