"""Reading a capture: Y and Phi, and the pilots and true channels if the file has them."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from unfolded_uamp.files import companions
from unfolded_uamp.files.atomic import user_path
from unfolded_uamp.files.companions import matrix, read_matrix
from unfolded_uamp.files.container import open_container
from unfolded_uamp.files.layout import Reading, Wanted, arrange, choose_reading, possible_readings
from unfolded_uamp.files.limits import DEFAULT_LIMIT_MB, FileError
from unfolded_uamp.files.pilots import PILOT_NAMES, find_pilots
from unfolded_uamp.files.variables import Container

PHI_NAMES, BAND_NAMES = ("Phi",), ("subcarriers", "frequencies_hz")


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
    subcarriers: str | None = None
    """A variable, a file, or "none". For this and the carrier, None takes what `simulate` wrote."""
    carrier: float | None = None
    is_sequence: bool = False
    """Whether Y has an axis S. What `simulate` wrote says so itself."""


@dataclass(frozen=True)
class Capture:
    Y: np.ndarray  # (..., [S,] [F,] L, M, T)
    Phi: np.ndarray  # (L, N)
    X: np.ndarray | None  # (K, T)
    truth: tuple[np.ndarray, np.ndarray] | None  # (..., M, N) and (..., N, K)
    reading: Reading
    sources: dict[str, str]
    """The variable or file that each part came from."""
    notes: list[str]
    subcarriers: np.ndarray | None  # (F,)
    carrier: float | None
    guessed_pilots: bool
    """Whether X was taken for its name and shape alone."""

    @property
    def outer(self) -> str:
        """Which of the axes S and F there are."""
        return "S" * ("S" in self.reading.y_axes) + "F" * (self.subcarriers is not None)


def read_phi(path: Path, L: int, N: int, max_size_mb: float) -> np.ndarray:
    """Φ (L, N) for a config that states both sizes."""
    Phi = read_matrix(path, PHI_NAMES, None, "the name Phi", max_size_mb).astype(complex)
    if not np.isfinite(Phi).all() or not Phi.any():
        raise FileError(f"Phi in {path} must be finite and not all zeros.")
    return Phi.T if L != N and Phi.shape == (N, L) else Phi


def _coefficients(Phi: np.ndarray, units: str, notes: list[str]) -> np.ndarray:
    if units == "complex":
        return Phi
    if Phi.imag.any():
        raise FileError(f"Phi is complex, so it does not hold {units}; leave out --phi-units.")
    top = np.abs(Phi).max()
    if (units == "radians" and top > 8 * np.pi) or (units == "degrees" and top < 7):
        notes.append(f"Phi reaches {top:.3g}, which is odd for {units}; check --phi-units.")
    return np.exp(1j * (np.deg2rad(Phi.real) if units == "degrees" else Phi.real))


def _part(
    container: Container,
    file: Path | None,
    usual: tuple[str, ...],
    chosen: str | None,
    flag: str,
    limit: float,
) -> tuple[str, np.ndarray]:
    """Where a matrix comes from, and its values: from `file`, or else from the capture's own."""
    if file is not None and not (file.exists() and file.samefile(container.path)):
        return str(file), read_matrix(file, usual, chosen, flag, limit)
    name = container.require(usual, chosen, flag)
    return name, matrix(container, name)


def _band(
    container: Container, request: Request, recorded: str, sources: dict[str, str]
) -> tuple[np.ndarray | None, float | None]:
    chosen, carrier, file = request.subcarriers, request.carrier, None
    if chosen == "none" or (chosen is None and "F" not in recorded):
        if carrier is not None:
            raise FileError("--carrier needs the offsets from it; add --subcarriers.")
        return None, None
    if chosen and not container.matches([chosen]) and user_path(chosen).exists():
        file, chosen = user_path(chosen), None
    flag = "--subcarriers with a variable, or with a file that exists"
    source, values = _part(container, file, BAND_NAMES, chosen, flag, request.max_size_mb)
    sources["subcarriers"] = source
    if carrier is None and "F" in recorded and "carrier" in container.variables:
        sources["carrier"], carrier = "carrier", float(container.array("carrier").real.flat[0])
    return companions.offsets(values, source), carrier


def _layout(container: Container, request: Request, notes: list[str]) -> str | None:
    recorded = companions.recorded_layout(container)
    if recorded is not None and request.layout not in (None, recorded):
        notes.append(f"The file records layout {recorded}, but --layout overrides it.")
    if request.layout is None and recorded is not None and request.phi_file is not None:
        return {"python": "LMK", "matlab": "MKL"}[recorded]  # it says nothing of another file
    return request.layout or recorded


def _read(container: Container, request: Request) -> Capture:
    limit, notes, sources = request.max_size_mb, container.faults(), {}
    pilots = None if request.pilots_name == "none" else request.pilots_name
    # What the user has named is taken first, so that no usual name can claim it too.
    y_name = request.y_name and container.require((), request.y_name, "--y-name")
    X = Phi = None
    if pilots or request.pilots_file:
        sources["X"], X = _part(
            container, request.pilots_file, PILOT_NAMES, pilots, "--pilots-name", limit
        )
    phi = (container, request.phi_file, PHI_NAMES, request.phi_name, "--phi-name or --phi", limit)
    if request.phi_name:
        sources["Phi"], Phi = _part(*phi)
    y_name = y_name or container.require(("Y",), None, "--y-name")
    Y, is_cell = container.array(y_name), container.variables[y_name].is_cell
    if Phi is None:
        sources["Phi"], Phi = _part(*phi)
    sources = {"Y": y_name, "Phi": sources["Phi"]} | sources
    Phi = _coefficients(Phi, request.phi_units, notes)
    if not np.iscomplexobj(Y) and Phi.imag.any():
        notes.append(f"{y_name} is real but Phi is complex; save I and Q as one complex array.")

    recorded, layout = (
        companions.recorded_axes(container, y_name),
        _layout(container, request, notes),
    )
    subcarriers, carrier = _band(container, request, recorded, sources)
    is_sequence = "S" in recorded or request.is_sequence
    if "F" in recorded and subcarriers is None:  # F is then one more axis of trials, and hides S
        if request.is_sequence:
            raise FileError(
                "G differs between this file's subcarriers; leave out --subcarriers none."
            )
        is_sequence = False
    wanted = Wanted(None, None if subcarriers is None else len(subcarriers), is_sequence)
    guessed = None
    if X is None and request.pilots_name != "none":
        readings = possible_readings(Y, Phi, is_cell, wanted, layout)
        lengths = {arrange(Y, r.y_axes, wanted.outer + "LMK").shape[-1] for r in readings}
        if readings and (guessed := find_pilots(container, lengths, notes)):
            sources["X"], X = guessed
    if X is not None and X.shape[1] not in (*Y.shape, 1 if Y.ndim < 3 else 0):
        raise FileError(
            f"The pilots {sources['X']} are {X.shape}, but Y {Y.shape} has no axis of length "
            f"{X.shape[1]}; save them as K x T, or leave them out if Y is already despread."
        )
    wanted = wanted._replace(samples=None if X is None else X.shape[1])
    reading = choose_reading(Y, Phi, is_cell, wanted, layout)
    Y, Phi = arrange(Y, reading.y_axes, wanted.outer + "LMK"), arrange(Phi, reading.phi_axes, "LN")

    sizes = {"M": Y.shape[-2], "N": Phi.shape[1], "K": Y.shape[-1] if X is None else len(X)}
    lead = wanted.outer.rjust(Y.ndim - 3, "B")
    try:
        truth = companions.true_channels(container, lead, sizes, Y.shape[:-3], reading.trials_last)
    except FileError as error:
        truth = None
        notes.append(f"No NMSE is given, because the true channels cannot be used: {error}")
    if request.subcarriers is None and subcarriers is None and "B" in lead:
        for name in container.matches(BAND_NAMES)[:1]:
            notes.append(f"Each subcarrier is estimated alone; add --subcarriers {name}, or none.")
    return Capture(Y, Phi, X, truth, reading, sources, notes, subcarriers, carrier, bool(guessed))


def read_capture(request: Request) -> Capture:
    with open_container(request.path, request.max_size_mb) as container:
        return _read(container, request)
