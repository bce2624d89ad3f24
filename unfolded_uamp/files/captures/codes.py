"""From what a file holds as Φ (coefficients, angles or switch codes) to coefficients."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from unfolded_uamp.files.formats.text import number
from unfolded_uamp.files.limits import FileError

MOST_CODES = 16
"""Larger whole numbers are more likely degrees."""
States = Mapping[complex, complex]
"""What each code stands for."""


def spell(value: complex) -> str:
    """As `number` reads it, and as short as a person would write it."""
    real, imaginary = (round(part, 9) + 0.0 for part in (value.real, value.imag))
    if not imaginary:
        return f"{real:.9g}"
    return f"{real:.9g}{imaginary:+.9g}j" if real else f"{imaginary:.9g}j"


def parse_states(text: str) -> States:
    """ "1,-1" counts the codes from 0, and "1=1,2=-1" names them."""
    states = {}
    entries = text.strip("[] ").split(",")
    for place, entry in enumerate(entries):
        named, _, value = entry.rpartition("=")
        code, state = number(named) if named else place, number(value)
        if code is None or state is None or not np.isfinite(state) or code in states:
            raise FileError(
                f"--states {text} is not understood at {entry!r}; give what the codes 0, 1, ... "
                "stand for, such as 1,-1 or 1,1j,-1,-1j, or name each code once, as in 1=1,2=-1."
            )
        states[complex(code)] = state
    return states


def even_states(values: np.ndarray) -> States | None:
    """Evenly spaced phases for `values`, if they look like the codes of a surface of some bits."""
    codes = np.unique(values)
    if len(codes) < 2 or not np.isin(codes, range(MOST_CODES + 1)).all():
        return None
    first, last = min(int(codes[0].real), 1), int(codes[-1].real)
    count = 1 << (last - first).bit_length()
    first *= last == count  # 1 to 3 are of 0 to 3
    return {first + step: np.exp(2j * np.pi * step / count).round(15) for step in range(count)}


class Coding(NamedTuple):
    """How stored values become reflection coefficients."""

    units: str = "complex"
    states: States | None = None
    """In `units`."""

    def __call__(self, stored: np.ndarray, name: str = "Phi") -> np.ndarray:
        values = stored
        if self.states is not None:
            values = np.zeros(stored.shape, complex)
            if (unknown := stored[~np.isin(stored, [*self.states])]).size:
                raise FileError(
                    f"{name} holds {spell(unknown[0])}, but the states are for the codes "
                    f"{', '.join(map(spell, self.states))}; give --states a value for every code, "
                    "by name if they do not count from 0, as in 1=1,2=-1."
                )
            for code, state in self.states.items():
                values[stored == code] = state
        if self.units == "complex":
            return values
        if values.imag.any():
            source = name if self.states is None else "--states"
            raise FileError(
                f"{source} is complex, so it does not hold {self.units}; leave out --phi-units."
            )
        return np.exp(1j * (np.deg2rad(values.real) if self.units == "degrees" else values.real))

    def remark(self, stored: np.ndarray) -> str | None:
        """How Φ was read, where there is another way."""
        if self.states is not None:
            states = self(np.array([*self.states]))
            pairs = zip(self.states, states, strict=True)
            return "codes " + ", ".join(f"{spell(code)} as {_polar(s)}" for code, s in pairs)
        if self.units == "complex" and np.isin(stored, (0, 1)).all():
            return "zeros and ones, read as off and on; for 0° and 180°, give --states 1,-1"
        return None

    def doubts(self, stored: np.ndarray) -> list[str]:
        if self.states is not None or stored.imag.any():
            return []
        top = np.abs(stored).max()
        if self.looks_coded(stored):
            even = even_states(stored) or {}
            example = ",".join(f"{spell(code)}={spell(np.round(s, 3))}" for code, s in even.items())
            return [
                f"Phi looks like switch codes, but is taken as reflection coefficients; give "
                f"what each code stands for, such as --states {example}."
            ]
        if (self.units == "radians" and top > 8 * np.pi) or (self.units == "degrees" and top < 7):
            return [f"Phi reaches {top:.3g}, which is odd for {self.units}; check --phi-units."]
        return []

    def looks_coded(self, stored: np.ndarray) -> bool:
        return self == Coding() and stored.real.max() > 1 and even_states(stored) is not None


def _polar(state: complex) -> str:
    angle = f"{round(np.angle(state, deg=True), 1) % 360:g}°"
    if np.isclose(abs(state), 1):
        return angle
    return f"{abs(state):.3g} at {angle}" if state else "off"
