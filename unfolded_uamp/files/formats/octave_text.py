"""The text that Octave's plain `save` writes.

Each variable is a few `# key: value` lines, then its numbers. A struct or a cell array states how
many of the variables after it are its own.
"""

import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from unfolded_uamp.files.limits import Budget, FileError
from unfolded_uamp.files.variables import Variable, Variables, cell, unusable

NUMERIC = re.compile(
    r"(sparse )?(float )?(complex |bool |u?int\d+ )?(diagonal )?(matrix|scalar)|bool"
)
Record = tuple[str, dict[str, str], list[str]]
"""A name, its header, and its lines of data."""


def _records(text: str) -> Iterator[Record]:
    for block in re.split(r"^# name: ", text, flags=re.MULTILINE)[1:]:
        name, *lines = (line.strip() for line in block.splitlines())
        pairs = (line[2:].partition(": ") for line in lines if line.startswith("# "))
        header = {key: value for key, _, value in pairs}
        header["type"] = header["type"].removeprefix("global ")
        yield name, header, [line for line in lines if line and not line.startswith("#")]


def _shape(header: dict[str, str], lines: list[str]) -> tuple[int, ...]:
    if "ndims" in header:
        return tuple(int(n) for n in lines[0].split())
    return int(header.get("rows", 1)), int(header.get("columns", 1))


def _numbers(lines: list[str], kind: str) -> np.ndarray:
    text = re.sub(r"[(),]", " ", " ".join(lines)).replace("NA", "nan")
    return np.array(text.split(), dtype=np.float32 if "float" in kind else np.float64)


def _value(record: Record, budget: Budget) -> Any:
    _, header, lines = record
    kind = header["type"]
    if "string" in kind:
        return "\n".join(lines)
    if not NUMERIC.fullmatch(kind):
        return np.array(None)
    shape, width = _shape(header, lines), 2 if "complex" in kind else 1
    budget.spend_array(shape, 8 * width)

    def join(columns: np.ndarray) -> np.ndarray:
        return columns[:, 0] + 1j * columns[:, 1] if width == 2 else columns[:, 0]

    if "sparse" in kind:
        table = _numbers(lines, kind).reshape(int(header["nnz"]), 2 + width)
        matrix = np.zeros(shape, complex if width == 2 else float)
        matrix[tuple(table[:, :2].T.astype(int) - 1)] = join(table[:, 2:])
        return matrix
    values = join(_numbers(lines[1:] if "ndims" in header else lines, kind).reshape(-1, width))
    if "diagonal" in kind:
        matrix = np.zeros(shape, values.dtype)
        matrix[np.diag_indices(min(shape))] = values
        return matrix
    return values.reshape(shape, order="F" if "ndims" in header else "C")


def _take(
    record: Record, rest: Iterator[Record], prefix: str, budget: Budget
) -> list[tuple[str, Variable]]:
    """The variables of `record`, taking those that belong to it from `rest`."""
    name, header, lines = record
    name, kind = prefix + name, header["type"]
    if kind in ("scalar struct", "struct", "class"):
        count = int(header["length"])
        fields = [v for _ in range(count) for v in _take(next(rest), rest, f"{name}.", budget)]
        if kind == "scalar struct":
            return fields
        return [
            (n, unusable(budget.path, n, "is in a struct array; save one entry")) for n, _ in fields
        ]
    if kind == "cell":
        shape = _shape(header, lines)
        blocks = [
            v for _ in range(math.prod(shape)) for _, v in _take(next(rest), rest, "", budget)
        ]
        return [(name, cell(budget.path, name, shape, lambda: [block.load() for block in blocks]))]
    if "length" in header and "function" in kind:  # the variables that a handle has captured
        for _ in range(int(header["length"])):
            _take(next(rest), rest, "", budget)
    return [(name, Variable(lambda: _value(record, budget)))]


def read_octave_text(budget: Budget) -> Variables:
    budget.spend(budget.path.stat().st_size)
    text = budget.path.read_text(encoding="utf-8", errors="replace")
    if not text.endswith("\n\n"):
        raise FileError(f"{budget.path} is truncated; save or copy it again.")
    records = _records(text)
    return dict(entry for record in records for entry in _take(record, records, "", budget))
