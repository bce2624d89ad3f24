"""Whether a variable called X holds the pilots. A workspace often has an X that does not.

Short pilots only mix the users, so a wrong guess would fit the capture as well as the right one.
Long ones leave directions in which Y holds only noise, and can be checked.
"""

from collections.abc import Collection

import numpy as np

from unfolded_uamp.files.companions import compact, recorded_axes
from unfolded_uamp.files.layout import Stored, Wanted, arrange, possible_readings
from unfolded_uamp.files.limits import FileError
from unfolded_uamp.files.variables import Container

PILOT_NAMES = ("X", "pilots")
STRAY_OVER_NOISE, STRAY_OVER_SIGNAL = 4.0, 0.01
"""The first is beyond the error of an estimated noise. Imperfect pilots leak the second."""


def _is_certain(container: Container, name: str, X: np.ndarray) -> bool:
    K, T = X.shape
    if recorded_axes(container, name) == "KT" or np.array_equal(X, np.eye(K)):
        return True
    is_coordinate = name.endswith("x") and K == 1 and not X.imag.any()
    return K < T and not is_coordinate


def find_pilots(
    container: Container, blocks: Collection[tuple[int, ...]], notes: list[str]
) -> str | None:
    """The variable that is surely the pilots of a Y with one of these pairs (L, T)."""
    found, lengths = {}, {T for _, T in blocks}
    for name in (name for usual in PILOT_NAMES for name in container.matches((usual,))):
        try:
            X = compact(container, name, is_phi=False)
        except FileError as error:
            if name.lower().endswith("pilots") or not str(error).startswith(name):
                notes.append(f"{name} is not used as the pilots: {error}")
            continue
        if X.ndim > 2:
            if "L" in recorded_axes(container, name):
                return name
            if {X.shape[::2], X.shape[:0:-1]} & set(blocks) or name.lower().endswith("pilots"):
                notes.append(
                    f"{name} is not used; if it holds each slot's pilots, give --pilots-name "
                    f"{name}, or else --pilots-name none."
                )
        elif {X.shape[1], max(X.shape)} & set(lengths):  # as it is, or transposed
            found[name] = X
        elif X.imag.any() or name.lower().endswith("pilots"):
            notes.append(
                f"{name} is {len(X)} x {X.shape[1]} and does not fit Y as pilots (K x T), so it is "
                "not used; if Y is already despread, say so with --pilots-name none."
            )
    if not found:
        return None
    name, X = [*found.items()][-1]
    if len(found) == 1 and X.shape[1] in lengths and _is_certain(container, name, X):
        return name
    use = f"give --pilots-name {name}" if X.shape[1] in lengths else "save them as K x T"
    raise FileError(
        f"{container.path} has {' and '.join(found)}, which may or may not be pilots that Y still "
        f"holds; {use}, or --pilots-name none."
    )


def fit_pilots(
    X: np.ndarray,
    source: str,
    orders: list[str],
    Y: Stored,
    Phi: Stored,
    wanted: Wanted,
    layout: str | None,
) -> tuple[np.ndarray, Wanted]:
    """X as (K, T) or (L, K, T), in the first of its `orders` that fits, and what it asks of Y."""
    if X.ndim > 3:
        raise FileError(f"The pilots {source} are {X.shape}; save them as K x T or L x K x T.")
    options = []
    for axes in orders + ["LK", "KL"] * (X.ndim == 2):  # one symbol a slot, without its axis
        pilots = arrange(X, axes, "L" * ("L" in axes) + "KT")
        slots = len(pilots) if "L" in axes else None
        options.append((pilots, wanted._replace(samples=pilots.shape[-1], slots=slots)))
        readings = possible_readings(Y, Phi, options[-1][1], layout)
        if readings and ("T" in axes or len(readings) == 1):
            return options[-1]
    if X.ndim == 2 and X.shape[1] not in Y.shape:
        raise FileError(
            f"The pilots {source} are {X.shape}, but Y {Y.shape} has no axis of length "
            f"{X.shape[1]}; save them as K x T, or leave them out if Y is already despread."
        )
    return options[0]


def check_pilots(name: str, X: np.ndarray, Y: np.ndarray, noise_variance: float) -> None:
    """Refuse pilots that were taken unasked, if Y (..., T) has a signal that they do not span."""
    K, T = X.shape
    samples = Y.reshape(-1, T).astype(complex)
    samples = samples[~np.isnan(samples).any(1)]
    inside = np.linalg.norm(samples @ np.linalg.qr(X.conj().T.astype(complex)).Q) ** 2
    outside = (np.linalg.norm(samples) ** 2 - inside) / (T - K)
    if outside > max(
        STRAY_OVER_NOISE * noise_variance * len(samples), STRAY_OVER_SIGNAL * inside / K
    ):
        raise FileError(
            f"{name} does not seem to be the pilots: Y holds a signal that its rows do not span. "
            f"Give --pilots-name none, or --pilots-name {name} to use it all the same."
        )
