"""A log of received power as a capture, and a capture as such a log."""

from pathlib import Path

import numpy as np

from unfolded_uamp.files.atomic import write_text
from unfolded_uamp.files.captures.capture import Capture, linear_power
from unfolded_uamp.files.captures.codes import MOST_CODES, Coding, even_states, spell
from unfolded_uamp.files.captures.request import PHI_NAMES, Request
from unfolded_uamp.files.companions import read_matrix
from unfolded_uamp.files.formats.log import Log, read_log, table_text
from unfolded_uamp.files.layout import Reading
from unfolded_uamp.files.limits import Budget, FileError, reading

NOT_FOR_LOGS = {
    "pilots_file": "--pilots",
    "layout": "--layout",
    "subcarriers": "--subcarriers",
    "carrier": "--carrier",
    "is_sequence": "--shared-g",
    "combiner": "--combiner",
    "observed": "--observed",
}


def _coding(request: Request, codes: np.ndarray) -> Coding:
    """Unless a flag says otherwise, a log's codes count evenly spaced phases."""
    given = Coding(request.phi_units, request.states)
    if given != Coding() or codes.imag.any() or np.isin(codes, (-1, 1)).all():
        return given
    values, counts = np.unique(codes.real, return_counts=True)
    if (states := even_states(codes)) is None or len(values) < len(states) - 1:
        raise FileError(
            f"The pattern in {request.path} holds {', '.join(map(spell, values[:6]))}"
            f"{', ...' * (len(values) > 6)}, which do not count a surface's states; give what each "
            "stands for with --states, or --phi-units if they are angles."
        )
    if counts[-1] == 1 < len(values) - 1:  # one slip would otherwise add a bit to every element
        raise FileError(
            f"The code {spell(values[-1])} stands only once in {request.path}; correct it, or give "
            "what each code stands for with --states."
        )
    return Coding(states=states)


def _units(request: Request, log: Log) -> str:
    if request.power_units or log.is_linear is not None:
        return request.power_units or ("linear" if log.is_linear else "db")
    if np.nanmin(log.power) >= 0:
        raise FileError(
            f"The power in {log.power_column} of {request.path} has no unit and is never negative; "
            "give --power-units dbm or --power-units linear."
        )
    return "db"


def _codes(request: Request, log: Log) -> np.ndarray:
    if log.codes is not None:
        return log.codes
    assert request.phi_file is not None
    names = (PHI_NAMES, request.phi_name, "--phi-name")
    codes = read_matrix(request.phi_file, *names, request.max_size_mb)
    if len(log.power) not in codes.shape:
        raise FileError(
            f"{request.path} has {len(log.power)} readings, but Phi in {request.phi_file} is "
            f"{codes.shape}; give one configuration for each reading, with NaN for a lost one."
        )
    return codes if len(codes) == len(log.power) else codes.T


def read_power_log(request: Request) -> Capture:
    """One antenna and one user. Rows without a reading are left out."""
    for field, flag in NOT_FOR_LOGS.items():
        if getattr(request, field) not in (None, False, "none"):
            raise FileError(f"{request.path} is a log with one power to a row; leave out {flag}.")
    with reading(request.path, "a log"):
        budget = Budget(request.path, request.max_size_mb)
        log = read_log(budget, request.y_name, has_pattern=request.phi_file is None)
    codes, seen = _codes(request, log), ~np.isnan(log.power)
    if not seen.any():
        raise FileError(f"{log.power_column} of {request.path} holds no readings; check --y-name.")
    coding, units = _coding(request, codes), _units(request, log)
    return Capture(
        Y=linear_power(log.power[seen], units, f"The power in {request.path}")[:, None, None],
        Phi=coding(codes[seen], f"The pattern in {request.path}"),
        reading=Reading("L", "LN"),
        sources={"Y": log.power_column, "Phi": log.pattern_columns or str(request.phi_file)},
        notes=log.notes + coding.doubts(codes),
        coding=coding,
        stored_phi=codes[seen],
        lacking=int(np.sum(~seen)),
        power_units=units,
        log=log,
    )


def write_log(path: Path, Phi: np.ndarray, power: np.ndarray) -> None:
    """Φ (L, N) as codes if its phases are a few evenly spaced ones, and the power (L,) in dBm.

    A NaN leaves its cell empty.
    """
    values = Phi
    for count in 2 ** np.arange(1, MOST_CODES.bit_length()):
        codes = np.round(np.angle(Phi) / (2 * np.pi) * count) % count
        if np.allclose(np.exp(2j * np.pi * codes / count), Phi, atol=1e-6):
            values = codes
            break
    with np.errstate(divide="ignore"):
        levels = ["" if np.isnan(level) else f"{level:.3f}" for level in 10 * np.log10(power)]
    header = [*(f"e{n}" for n in range(Phi.shape[1])), "power_dbm"]
    rows = [[*map(spell, row), level] for row, level in zip(values, levels, strict=True)]
    write_text(path, table_text([header, *rows]))
