"""A matrix in text, as a spreadsheet, `writematrix`, NumPy or pandas saves it."""

import re

import numpy as np

from unfolded_uamp.files.formats.text import number, number_rows, read_text
from unfolded_uamp.files.limits import Budget, FileError

PART_NAME = re.compile(r"(?<![a-z])(im|imag|imaginary)(?![a-z])", re.IGNORECASE)


def _is_labels(cells: list[str]) -> bool:
    """Whether these are all words, or the numbering that pandas and people add."""
    values = [number(cell) for cell in cells if cell]
    counting = len(values) > 2 and values in ([*range(len(values))], [*range(1, len(values) + 1)])
    return counting or all(value is None for value in values)


def read_table(budget: Budget) -> np.ndarray:
    path, rows = budget.path, number_rows(read_text(budget))
    indexed, width = False, 0
    while rows and (_is_labels(header := rows[0][1]) or _is_labels(header[1:] or ["1"])):
        width = len(header)
        indexed = not header[0]  # pandas leaves the corner above its index empty
        initials = {re.sub(r"[\d_ ]", "", name).upper() for name in header}
        if any(PART_NAME.search(name) for name in header) or initials >= {"I", "Q"}:
            raise FileError(f"{path} has imaginary parts in columns of their own; write 1+2i.")
        rows = rows[1:]
    if not rows:
        raise FileError(f"{path} holds no numbers; it must be a matrix, one row to a line.")
    if width > max(len(cells) for _, cells in rows) > 1:
        raise FileError(f"The header of {path} names {width} columns, but the last has no values.")
    if len(rows[0][1]) > 1 and (indexed or _is_labels([cells[0] for _, cells in rows])):
        rows = [(line, cells[1:]) for line, cells in rows]

    matrix = []
    for line, cells in rows:
        values = [number(cell) for cell in cells]
        if None in values:
            cell = cells[values.index(None)]
            raise FileError(f"Line {line} of {path}: {cell[:30]!r} is not a number like 1+2i.")
        if len(cells) != len(rows[0][1]):
            raise FileError(
                f"Line {line} of {path} has {len(cells)} values, but line {rows[0][0]} has "
                f"{len(rows[0][1])}; every row must be complete."
            )
        matrix.append(values)
    array = np.array(matrix, dtype=complex)
    first = array[:, 0]
    if (
        len(array) > 2
        and array.imag.any()
        and not first.imag.any()
        and (np.diff(first.real) > 0).all()
    ):
        raise FileError(f"The first column of {path} looks like a time or an index; remove it.")
    return array
