"""Reading a capture: Y and Phi, and the pilots and true channels if the file has them."""

import math
import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from unfolded_uamp.files import companions
from unfolded_uamp.files.captures import sounding
from unfolded_uamp.files.captures.codes import Coding
from unfolded_uamp.files.captures.pilots import find_pilots, fit_pilots
from unfolded_uamp.files.captures.request import (
    BAND_NAMES,
    PHI_NAMES,
    Part,
    Request,
    find_band,
    named_parts,
    optional_part,
)
from unfolded_uamp.files.companions import compact, read_matrix
from unfolded_uamp.files.container import open_container
from unfolded_uamp.files.formats.log import Log
from unfolded_uamp.files.layout import (
    Reading,
    Stored,
    Wanted,
    arrange,
    choose_reading,
    lengths,
    possible_readings,
    spelt_phi,
)
from unfolded_uamp.files.limits import FileError
from unfolded_uamp.files.variables import Container

MOST_DB, REAL_PHI = 300, "true_coefficients"


@dataclass(frozen=True)
class Capture:
    Y: np.ndarray  # (..., [S,] [F,] L, M, T)
    Phi: np.ndarray  # (..., L, N), whose leading axes broadcast against those of Y
    reading: Reading
    sources: dict[str, str]
    """The variable or file that each part came from."""
    notes: list[str]
    coding: Coding
    stored_phi: np.ndarray
    """Φ before `coding`, with the same axes."""
    X: np.ndarray | None = None  # ([L,] K, T)
    truth: tuple[np.ndarray, np.ndarray] | None = None  # (..., M, N) and (..., N, K)
    subcarriers: np.ndarray | None = None  # (F,)
    carrier: float | None = None
    inferred: bool = False
    """Whether the reading rests on the sizes alone."""
    guessed_pilots: bool = False
    """Whether X was taken for its name and shape alone."""
    picture: tuple[int, int] | None = None
    """The rows and columns of Φ's patterns, if it holds them as pictures."""
    combiner: np.ndarray | None = None  # ([L,] R, M)
    observed: np.ndarray | None = None  # broadcasts to Y
    lacking: int = 0
    """How many of the file's values are NaN, or missing from a log."""
    power_units: str | None = None
    """Of the file, if Y is power. Y itself is linear."""
    log: Log | None = None

    @property
    def sizes(self) -> dict[str, int]:
        L, R, T = self.Y.shape[-3:]
        M = R if self.combiner is None else self.combiner.shape[-1]
        K = T if self.X is None else self.X.shape[-2]
        return {"N": self.Phi.shape[-1], "M": M, "K": K, "L": L}

    @property
    def batch(self) -> tuple[int, ...]:
        """The sizes of the axes of trials, and of S."""
        return self.Y.shape[: -3 - (self.subcarriers is not None)]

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


def read_patterns(path: Path, capture: Capture, max_size_mb: float) -> np.ndarray:
    """Further configurations (L', N) of the capture's surface, stored in the same way."""
    with open_container(path, max_size_mb) as container:
        name = companions.sole_or_named(container, PHI_NAMES, None, "the name Phi")
        stored = compact(container, name)
    N, own = capture.sizes["N"], re.sub("[BSF]", "", capture.reading.phi_axes)
    for axes in dict.fromkeys([own, "LN", "NL", "LNN", "NNL", "NN"]):
        sides = tuple(lengths(stored.shape, axes, "N"))
        is_split = "I" not in axes or lengths(stored.shape, axes, "I") == [2]
        fits = sides in ((N,), capture.picture) or (not capture.picture and math.prod(sides) == N)
        if len(axes) == stored.ndim and fits and is_split:
            return capture.coding(arrange(stored, axes, "LN"), str(path))
    raise FileError(
        f"The configurations in {path} are {Stored(stored.shape)}, but the surface has {N} "
        f"elements; save them as L x {N}, one row to a configuration."
    )


def linear_power(values: np.ndarray, units: str, name: str) -> np.ndarray:
    if values.imag.any():
        raise FileError(f"{name} is complex, so it is no power; leave out --power-only.")
    if units == "linear":
        if (values.real < 0).any():
            raise FileError(f"{name} has negative values; if it is in dBm, add --power-units dbm.")
        return values.real
    if (values.real > MOST_DB).any():
        raise FileError(f"{name} is too large for dBm; add --power-units linear.")
    return 10 ** (values.real.astype(float) / 10)


def _layout(container: Container, request: Request, notes: list[str]) -> str | None:
    recorded = companions.recorded_layout(container)
    if recorded is not None and request.layout not in (None, recorded):
        notes.append(f"The file records layout {recorded}, but --layout overrides it.")
    if request.layout is None and recorded is not None and request.phi_file is not None:
        return {"python": "LMK", "matlab": "MKL"}[recorded]  # it says nothing of another file
    return request.layout or recorded


def _stored(array: np.ndarray, is_cell: bool, may_be_split: bool) -> Stored:
    is_square = array.ndim == 2 and array.shape[0] == array.shape[1]
    is_symmetric = is_square and np.allclose(array, array.T, 0, 1e-6 * np.abs(array).max())
    return Stored(array.shape, is_cell, may_be_split and not np.iscomplexobj(array), is_symmetric)


def _wanted(request: Request, recorded: str, subcarriers: np.ndarray | None) -> Wanted:
    is_sequence = "S" in recorded or request.is_sequence
    if "F" in recorded and subcarriers is None:  # F is then one more axis of trials, and hides S
        if request.is_sequence:
            raise FileError(
                "G differs between this file's subcarriers; leave out --subcarriers none."
            )
        is_sequence = False
    return Wanted(None, None if subcarriers is None else len(subcarriers), is_sequence)


def _with_sounding(capture: Capture, container: Container, request: Request, y: Stored) -> Capture:
    Y, y_axes, W, seen = capture.Y, capture.reading.y_axes, None, None
    if part := optional_part(container, "combiner", request, capture.notes):
        orders = part.orders("RM", re.sub("[BSFI]", "", y_axes).endswith("L"))
        W = sounding.combiner(part.values, part.source, orders, *Y.shape[-3:-1])
        capture.sources["combiner"] = part.source
    if part := optional_part(container, "observed", request, capture.notes):
        seen = sounding.mask(part.values, part.source, y.shape, y_axes)
        seen = arrange(seen, y_axes.replace("I", ""), capture.outer + "LMK")
        capture.sources["observed"] = part.source
    if lacking := int(np.count_nonzero(gaps := np.isnan(Y))):
        if lacking == Y.size:
            raise FileError(f"{capture.sources['Y']} is all NaN, so nothing was observed.")
        seen = ~gaps if seen is None else seen & ~gaps
    observed = None if seen is None else sounding.without_repeats(seen)
    return replace(capture, combiner=W, observed=observed, lacking=lacking)


def _with_truth(capture: Capture, container: Container, recorded: str) -> Capture:
    """H includes each element's own gain, where `simulate` has recorded a faulty surface."""
    lead, shape = capture.outer.rjust(capture.Y.ndim - 3, "B"), capture.Y.shape[:-3]
    try:
        truth = companions.true_channels(container, lead, capture.sizes, shape, capture.reading)
    except FileError as error:
        truth = None
        capture.notes.append(f"No NMSE is given, because the true channels cannot be used: {error}")
    if truth and (axes := companions.recorded_axes(container, REAL_PHI)) and capture.Phi.ndim == 2:
        real = arrange(container.array(REAL_PHI), axes, "SFLN")
        gain = companions.response(real, capture.Phi)
        lacks = [at for at, letter in ((-3, "S"), (-2, "F")) if letter not in recorded]
        truth = truth[0], truth[1] * gain.squeeze(tuple(lacks))[..., None]
    return replace(capture, truth=truth)


def _read(container: Container, request: Request) -> Capture:
    notes, coding = container.faults(), Coding(request.phi_units, request.states)
    y_name, Y, phi, pilots = named_parts(container, request)
    sources = {"Y": y_name, "Phi": phi.source} | ({"X": pilots.source} if pilots else {})
    Phi = phi.values
    recorded, layout = (
        companions.recorded_axes(container, y_name),
        _layout(container, request, notes),
    )
    is_power = request.power_only or bool(recorded and "power_only" in container.variables)
    if Phi.ndim > max(len(spelt_phi(layout)), 2):  # axes of length 1 say nothing
        Phi = Phi.squeeze(tuple(np.flatnonzero(np.equal(Phi.shape, 1))[: Phi.ndim - 2]))
    subcarriers, carrier = find_band(container, request, recorded, sources)
    wanted = _wanted(request, recorded, subcarriers)
    y = _stored(Y, container.variables[y_name].is_cell, not is_power)
    stored = _stored(Phi, phi.is_cell, coding == Coding())

    guessed = None
    if pilots is None and request.pilots_name != "none":
        readings = possible_readings(y, stored, wanted, layout)
        blocks = {tuple(math.prod(lengths(y.shape, r.y_axes, a)) for a in "LK") for r in readings}
        if readings and (guessed := find_pilots(container, blocks, notes)):
            sources["X"], pilots = guessed, Part.of(container, guessed, guessed)
    X = None
    if pilots is not None:
        orders = pilots.orders("KT", (layout or "").lower() == "matlab")
        X, wanted = fit_pilots(pilots.values, pilots.source, orders, y, stored, wanted, layout)
    reading = choose_reading(y, stored, wanted, layout)

    Y = arrange(Y, reading.y_axes, wanted.outer + "LMK")
    varies = set(reading.phi_axes) & set("BSF")
    Phi = arrange(Phi, reading.phi_axes, wanted.outer * bool(varies) + "LN")
    sides = lengths(stored.shape, reading.phi_axes, "N")
    power_units = (request.power_units or "linear") if is_power else None
    capture = Capture(
        Y=Y if power_units is None else linear_power(Y, power_units, y_name),
        Phi=coding(Phi),
        reading=reading,
        sources=sources,
        notes=notes + coding.doubts(Phi),
        coding=coding,
        stored_phi=Phi,
        X=X,
        subcarriers=subcarriers,
        carrier=carrier,
        inferred=layout is None,
        guessed_pilots=bool(guessed),
        picture=(sides[0], sides[1]) if len(sides) == 2 else None,
        power_units=power_units,
    )
    if not (is_power or np.iscomplexobj(Y)) and capture.Phi.imag.any():
        capture.notes.append(
            f"{y_name} is real but Phi is complex; if it is power, add --power-only. If an axis "
            "holds I and Q, call it I in --layout, or else save them as one complex array."
        )
    if request.subcarriers is None and subcarriers is None and Y.ndim > 3 + wanted.is_sequence:
        for name in container.matches(BAND_NAMES)[:1]:
            advice = f"add --subcarriers {name}, or none"
            capture.notes.append(f"Each subcarrier is estimated alone; {advice}.")
    return _with_truth(_with_sounding(capture, container, request, y), container, recorded)


def read_capture(request: Request) -> Capture:
    with open_container(request.path, request.max_size_mb) as container:
        return _read(container, request)
