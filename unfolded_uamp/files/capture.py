"""Reading a capture: Y and Phi, and the pilots and true channels if the file has them."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from unfolded_uamp.files.container import open_container
from unfolded_uamp.files.layout import Reading, arrange, choose_reading
from unfolded_uamp.files.limits import DEFAULT_LIMIT_MB, FileError
from unfolded_uamp.files.variables import Container

PHI_NAMES, PILOT_NAMES = ("Phi",), ("X", "pilots")


@dataclass(frozen=True)
class Request:
    """Where to find each part, for what a file does not settle by itself."""

    path: Path
    phi_file: Path | None = None
    pilots_file: Path | None = None
    y_name: str | None = None
    phi_name: str | None = None
    pilots_name: str | None = None
    """"none" ignores the file's pilots."""
    layout: str | None = None
    phi_units: str = "complex"
    max_size_mb: float = DEFAULT_LIMIT_MB


@dataclass(frozen=True)
class Capture:
    Y: np.ndarray  # (..., L, M, T)
    Phi: np.ndarray  # (L, N)
    X: np.ndarray | None  # (K, T)
    truth: tuple[np.ndarray, np.ndarray] | None  # (..., M, N) and (..., N, K)
    reading: Reading
    sources: dict[str, str]
    """The variable or file that each part came from."""
    notes: list[str]


def _matrix(container: Container, name: str) -> np.ndarray:
    array = container.array(name)
    if container.variables[name].is_cell and array.ndim == 3 and 1 in array.shape[1:]:
        array = array.reshape(len(array), -1)  # one vector to a cell
    if array.ndim == 3 and array.shape[1] == array.shape[2]:
        diagonals = np.diagonal(array, axis1=1, axis2=2)
        if np.count_nonzero(diagonals) == np.count_nonzero(array):  # each block is diag(Φ_l)
            array = diagonals
    if array.ndim > 2:
        raise FileError(f"{name} in {container.path} must be a matrix, not {array.shape}.")
    return np.atleast_2d(array)


def read_matrix(
    path: Path, usual: tuple[str, ...], chosen: str | None, flag: str, max_size_mb: float
) -> np.ndarray:
    """A matrix from a file of its own. If that holds one variable, its name does not matter."""
    with open_container(path, max_size_mb) as container:
        if len(container.variables) == 1 and chosen is None:
            return _matrix(container, next(iter(container.variables)))
        return _matrix(container, container.require(usual, chosen, flag))


def read_phi(path: Path, L: int, N: int, max_size_mb: float) -> np.ndarray:
    """Φ (L, N) for a config that states both sizes."""
    Phi = read_matrix(path, PHI_NAMES, None, "the name Phi", max_size_mb).astype(complex)
    if not np.isfinite(Phi).all() or not Phi.any():
        raise FileError(f"Phi in {path} must be finite and not all zeros.")
    return Phi.T if L != N and Phi.shape == (N, L) else Phi


def _pilots_name(container: Container, chosen: str | None) -> str | None:
    """A workspace often holds an unrelated x, so a doubtful one is never taken unasked."""
    if chosen:
        return container.find((), chosen, "--pilots-name")
    matches = (container.find((usual,), None, "--pilots-name") for usual in PILOT_NAMES)
    found = [name for name in matches if name]
    doubtful = len(found) > 1
    if found and found[0].endswith("x"):
        x = _matrix(container, found[0])
        doubtful |= 1 in x.shape and not x.imag.any()
    if doubtful:
        raise FileError(
            f"{container.path} has {' and '.join(found)}, which may or may not be the pilots; "
            f"give --pilots-name {found[-1]}, or --pilots-name none."
        )
    return found[0] if found else None


def _coefficients(Phi: np.ndarray, units: str, notes: list[str]) -> np.ndarray:
    if units == "complex":
        return Phi
    if Phi.imag.any():
        raise FileError(f"Phi is complex, so it does not hold {units}; leave out --phi-units.")
    top = np.abs(Phi).max()
    if (units == "radians" and top > 8 * np.pi) or (units == "degrees" and top < 7):
        notes.append(f"Phi reaches {top:.3g}, which is odd for {units}; check --phi-units.")
    return np.exp(1j * (np.deg2rad(Phi.real) if units == "degrees" else Phi.real))


def _truth(
    container: Container, reading: Reading, batch: tuple[int, ...], sizes: dict[str, int]
) -> tuple[np.ndarray, np.ndarray] | None:
    """G and H, with their trials where Y has them, or without trials if all share one channel."""
    names = [container.find((name,), None, "the names G and H") for name in "GH"]
    if names[0] is None or names[1] is None:
        return None
    found = []
    for name, axes in ((names[0], "MN"), (names[1], "NK")):
        array, trials = container.array(name), "B" * len(batch)
        shape = batch + tuple(sizes[letter] for letter in axes)
        last = reading.trials_last and not container.variables[name].is_cell
        spellings = (axes + trials if last else trials + axes, axes)
        options = (arrange(array, s, axes) for s in spellings if array.ndim <= len(s))
        fitting = next((a for a in options if a.shape in (shape, shape[-2:])), None)
        if fitting is None or not np.isfinite(fitting).all():
            raise FileError(f"{name} is {array.shape}, not a finite {axes[0]} x {axes[1]} channel.")
        found.append(np.broadcast_to(fitting, shape))
    return found[0], found[1]


def read_capture(request: Request) -> Capture:
    limit = request.max_size_mb
    notes: list[str] = []
    with open_container(request.path, limit) as container:
        y_name = container.require(("Y",), request.y_name, "--y-name")
        Y, sources = container.array(y_name), {"Y": y_name}

        if request.phi_file is not None:
            Phi = read_matrix(request.phi_file, PHI_NAMES, request.phi_name, "--phi-name", limit)
            sources["Phi"] = str(request.phi_file)
        else:
            sources["Phi"] = container.require(PHI_NAMES, request.phi_name, "--phi-name or --phi")
            Phi = _matrix(container, sources["Phi"])
        Phi = _coefficients(Phi, request.phi_units, notes)
        if not np.iscomplexobj(Y) and Phi.imag.any():
            notes.append(f"{y_name} is real but Phi is complex; save I and Q as one complex array.")

        X, chosen = None, request.pilots_name
        if request.pilots_file is not None:
            X = read_matrix(request.pilots_file, PILOT_NAMES, chosen, "--pilots-name", limit)
            sources["X"] = str(request.pilots_file)
        elif chosen != "none" and (name := _pilots_name(container, chosen)):
            X, sources["X"] = _matrix(container, name), name
        if X is not None and X.shape[1] not in (*Y.shape, 1 if Y.ndim < 3 else 0):
            raise FileError(
                f"The pilots {sources['X']} are {X.shape}, but Y {Y.shape} has no axis of length "
                f"{X.shape[1]}; save them as K x T, or ignore them with --pilots-name none."
            )

        recorded = container.text("layout")
        layout = request.layout or (recorded if recorded in ("python", "matlab") else None)
        if request.layout is None and layout is not None and request.phi_file is not None:
            layout = {"python": "LMK", "matlab": "MKL"}[layout]  # it says nothing of another file
        if recorded in ("python", "matlab") and request.layout not in (None, recorded):
            notes.append(f"The file records layout {recorded}, but --layout overrides it.")
        is_cell = container.variables[y_name].is_cell
        reading = choose_reading(Y, Phi, is_cell, None if X is None else X.shape[1], layout)
        Y, Phi = arrange(Y, reading.y_axes, "LMK"), arrange(Phi, reading.phi_axes, "LN")

        sizes = {"M": Y.shape[-2], "N": Phi.shape[1], "K": Y.shape[-1] if X is None else len(X)}
        try:
            truth = _truth(container, reading, Y.shape[:-3], sizes)
        except FileError as error:
            truth = None
            notes.append(f"No NMSE is given, because the true channels cannot be used: {error}")
    return Capture(Y, Phi, X, truth, reading, sources, notes)
