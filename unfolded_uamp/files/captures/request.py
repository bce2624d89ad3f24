"""Finding each of a capture's arrays: by a flag, by its usual name, or in a file of its own."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from unfolded_uamp.files import companions
from unfolded_uamp.files.atomic import user_path
from unfolded_uamp.files.captures import sounding
from unfolded_uamp.files.captures.codes import States
from unfolded_uamp.files.captures.pilots import PILOT_NAMES
from unfolded_uamp.files.companions import compact
from unfolded_uamp.files.container import open_container
from unfolded_uamp.files.layout import (
    Stored,
    Wanted,
    possible_readings,
)
from unfolded_uamp.files.limits import DEFAULT_LIMIT_MB, FileError
from unfolded_uamp.files.variables import Container

PHI_NAMES, BAND_NAMES = ("Phi",), ("subcarriers", "frequencies_hz")
LABELS = re.compile(r"label|casc|target|tru(e|th)", re.IGNORECASE)
"""What data sets for learning call the channel that they store beside a capture."""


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
    states: States | None = None
    combiner: str | None = None
    """A variable, a file or "none", as for the subcarriers. So is `observed`."""
    observed: str | None = None
    power_only: bool = False
    power_units: str | None = None
    """"linear" or "db". None takes the one that the kind of file suggests."""


@dataclass(frozen=True)
class Part:
    """An array beside Y, with what its file says of it."""

    source: str
    values: np.ndarray
    is_cell: bool
    recorded: str

    @classmethod
    def of(cls, container: Container, name: str, source: str, is_phi: bool = False) -> "Part":
        values = compact(container, name, is_phi)
        is_cell = container.variables[name].is_cell and values.ndim > 2
        return cls(source, values, is_cell, companions.recorded_axes(container, name))

    def orders(self, axes: str, slots_last: bool) -> list[str]:
        return sounding.slot_orders(self.values, axes, self.recorded, self.is_cell, slots_last)


def _part(
    container: Container,
    file: Path | None,
    usual: tuple[str, ...],
    chosen: str | None,
    flag: str,
    limit: float,
) -> Part:
    """From `file`, or else from the capture's own."""
    if file is not None and not (file.exists() and file.samefile(container.path)):
        with open_container(file, limit) as other:
            name = companions.sole_or_named(other, usual, chosen, flag)
            return Part.of(other, name, str(file), usual == PHI_NAMES)
    name = container.require(usual, chosen, flag)
    return Part.of(container, name, name, usual == PHI_NAMES)


def _variable_or_file(
    container: Container, usual: tuple[str, ...], chosen: str | None, limit: float
) -> Part:
    file = None
    if chosen and not container.matches([chosen]) and user_path(chosen).exists():
        file, chosen = user_path(chosen), None
    flag = f"--{usual[0]} with a variable, or with a file that exists"
    return _part(container, file, usual, chosen, flag, limit)


def optional_part(
    container: Container, name: str, request: Request, notes: list[str]
) -> Part | None:
    """What the flag `name` gives. Only a file that `simulate` wrote needs no flag."""
    chosen = getattr(request, name)
    if chosen is None and not companions.recorded_axes(container, name):
        for found in container.matches((name,))[:1]:
            notes.append(f"{found} is not used; add --{name} {found}, or --{name} none.")
        return None
    if chosen == "none":
        return None
    return _variable_or_file(container, (name,), chosen, request.max_size_mb)


def find_band(
    container: Container, request: Request, recorded: str, sources: dict[str, str]
) -> tuple[np.ndarray | None, float | None]:
    chosen, carrier = request.subcarriers, request.carrier
    if chosen == "none" or (chosen is None and "F" not in recorded):
        if carrier is not None:
            raise FileError("--carrier needs the offsets from it; add --subcarriers.")
        return None, None
    part = _variable_or_file(container, BAND_NAMES, chosen, request.max_size_mb)
    sources["subcarriers"] = part.source
    if carrier is None and "F" in recorded and "carrier" in container.variables:
        sources["carrier"], carrier = "carrier", float(container.array("carrier").real.flat[0])
    return companions.offsets(part.values, part.source), carrier


def _likely_y(container: Container, Phi: Part | None) -> list[str]:
    """The arrays that fit Φ best as a capture. Without Φ, any other matrix may be it."""
    free = {n: v for n, v in container.variables.items() if n not in container.roles}
    matrices = {n: v.shape for n, v in free.items() if len(v.shape) == 2 and min(v.shape) > 1}

    def rank(name: str) -> tuple[bool, ...]:
        shape, is_cell = free[name].shape, free[name].is_cell
        others = [Phi.values.shape] if Phi else {s for n, s in matrices.items() if n != name}
        Y = Stored((*shape, 2, 2) if is_cell else shape, is_cell)
        shared = (other for other in others if (set(other) & set(shape)) - {1})
        found = [r for other in shared for r in possible_readings(Y, Stored(other), Wanted(), None)]
        has_blocks = sum(size > 1 for size in Y.shape) > 2
        in_habit = any(reading.keeps_one_habit for reading in found)
        return bool(found), not LABELS.search(name), has_blocks, in_habit

    ranks = {name: rank(name) for name in free}
    best = max(ranks.values(), default=(False,))
    return [name for name in free if best[0] and ranks[name] == best]


def named_parts(
    container: Container, request: Request
) -> tuple[str, np.ndarray, Part, Part | None]:
    """Y's name and values, Φ, and the pilots if they are named.

    What is named is taken first, so that no usual name can claim it too.
    """
    limit, pilots = request.max_size_mb, request.pilots_name
    y_name = request.y_name and container.require((), request.y_name, "--y-name")
    X = Phi = None
    if (pilots := None if pilots == "none" else pilots) or request.pilots_file:
        X = _part(container, request.pilots_file, PILOT_NAMES, pilots, "--pilots-name", limit)
    phi = (container, request.phi_file, PHI_NAMES, request.phi_name, "--phi-name or --phi", limit)
    if request.phi_name:
        Phi = _part(*phi)
    if not y_name and not container.matches(("Y",)):
        if Phi is None and (request.phi_file or len(container.matches(PHI_NAMES)) == 1):
            Phi = _part(*phi)
        raise container.missing("Y", "--y-name", _likely_y(container, Phi))
    y_name = y_name or container.require(("Y",), None, "--y-name")
    return y_name, container.array(y_name), Phi or _part(*phi), X
