"""The named arrays of a file, whatever its format."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from unfolded_uamp.files.limits import FileError, reading

ONLY = "(array)"
"""The name of the one array in a file that has no names."""

COMPLEX_PARTS = {"real": "imag", "re": "im", "r": "i", "i": "q"}


@dataclass(frozen=True)
class Variable:
    """`load` gives an array, with the axes that the program which saved it showed, or a string."""

    load: Callable[[], Any]
    is_cell: bool = False
    """Whether the first axis counts the cells of a cell array."""


Variables = dict[str, Variable]
"""A field of a struct or group is named `outer.inner`."""


def ready(value: Any) -> Variable:
    return Variable(lambda: value)


def unusable(path: Path, name: str, reason: str) -> Variable:
    """Something that does no harm until it is asked for."""

    def refuse() -> None:
        raise FileError(f"{name} in {path} {reason}.")

    return Variable(refuse)


def cell(path: Path, name: str, shape: Sequence[int], blocks: Callable[[], list[Any]]) -> Variable:
    """A cell array, with its blocks stacked along a new first axis."""
    if sum(n > 1 for n in shape) > 1:
        return unusable(path, name, "is a matrix of cells; save a row of cells, or one array")

    def stack() -> np.ndarray:
        arrays = [np.asarray(block) for block in blocks()]
        if len({a.shape for a in arrays}) != 1 or any(a.dtype.kind not in "biufc" for a in arrays):
            raise FileError(f"The cells of {name} in {path} must be numeric and of one size.")
        return np.stack(arrays)

    return Variable(stack, is_cell=True)


def join_parts(variables: Variables) -> Variables:
    """Offer a struct or group of a real and an imaginary part as one complex array too."""

    def joined(real: Variable, imaginary: Variable) -> Variable:
        return Variable(lambda: real.load() + 1j * imaginary.load(), real.is_cell)

    lowered = {name.lower(): variable for name, variable in variables.items()}
    for name, variable in list(variables.items()):
        outer, _, field = name.rpartition(".")
        other = f"{outer.lower()}.{COMPLEX_PARTS.get(field.lower())}"
        if outer and other in lowered:
            variables[outer] = joined(variable, lowered[other])
    return variables


@dataclass(frozen=True)
class Container:
    path: Path
    variables: Variables

    def find(self, usual: Sequence[str], chosen: str | None, flag: str) -> str | None:
        """The variable that `chosen` names, or else the one with a `usual` name, in any case."""
        wanted = [chosen.strip("/").replace("/", ".")] if chosen else usual
        if wanted[0] in self.variables:
            return wanted[0]
        endings = tuple(f".{name.lower()}" for name in wanted)
        matches = [name for name in self.variables if f".{name.lower()}".endswith(endings)]
        if len(matches) > 1:
            raise FileError(f"{self.path} has {self._list(matches)}; choose one with {flag}.")
        if chosen and not matches:
            raise self.missing(chosen, flag)
        return matches[0] if matches else None

    def require(self, usual: Sequence[str], chosen: str | None, flag: str) -> str:
        name = self.find(usual, chosen, flag)
        if name is None:
            raise self.missing(usual[0], flag)
        return name

    def missing(self, name: str, flag: str) -> FileError:
        held = self._list(list(self.variables)) or "nothing"
        return FileError(f"{self.path} has no variable {name}; it holds {held}. Use {flag}.")

    @staticmethod
    def _list(names: list[str]) -> str:
        return ", ".join(names[:12]) + (", ..." if len(names) > 12 else "")

    def value(self, name: str) -> Any:
        with reading(self.path, "a data file"):
            return self.variables[name].load()

    def array(self, name: str) -> np.ndarray:
        """Native floats or complex numbers. Single precision stays single."""
        array = np.asarray(self.value(name))
        fields = tuple(field.lower() for field in array.dtype.names or ())
        if len(fields) == 2 and COMPLEX_PARTS.get(fields[0]) == fields[1]:
            real, imaginary = (array[field] for field in array.dtype.names or ())
            array = real + 1j * imaginary
        if array.dtype.kind not in "biufc":
            raise FileError(
                f"{name} in {self.path} is not numeric; save it as an array of numbers."
            )
        if array.size == 0:
            raise FileError(f"{name} in {self.path} is empty.")
        if array.dtype.kind == "c":
            return array.astype(np.complex64 if array.itemsize <= 8 else np.complex128, copy=False)
        single = array.dtype.kind == "f" and array.itemsize <= 4
        return array.astype(np.float32 if single else np.float64, copy=False)

    def text(self, name: str) -> str | None:
        """A top-level variable's text, if it is one string."""
        if name not in self.variables:
            return None
        try:
            value = np.asarray(self.value(name))
        except FileError:
            return None
        if value.size != 1 or not isinstance(item := value.item(), str | bytes):
            return None
        return item.decode(errors="replace") if isinstance(item, bytes) else item
