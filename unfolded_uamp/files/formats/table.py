"""A matrix in text, as a spreadsheet, `writematrix`, NumPy or pandas saves it."""

import codecs
import csv
import re
import unicodedata

import numpy as np

from unfolded_uamp.files.limits import Budget, FileError

TEXT_EXPANSION = 16
"""Bytes of memory per byte of text, while it is parsed."""
PART_NAME = re.compile(r"(?<![a-z])(im|imag|imaginary)(?![a-z])", re.IGNORECASE)
COMMENT = re.compile(r'\s*"?(#(?!#|N/A|[A-Z/0]+[!?])|%|sep=|```)')
"""Not "#DIV/0!" and its like, which stand in a row where a number should."""
Rows = list[tuple[int, list[str]]]
"""Each row's line number and cells."""


def read_text(budget: Budget) -> str:
    budget.spend(TEXT_EXPANSION * budget.path.stat().st_size)
    data = budget.path.read_bytes()
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = data.decode("utf-16")
    else:
        try:
            text = data.decode("utf-8-sig")
        except UnicodeDecodeError:
            text = data.decode("cp1252")
    if "\0" in text:
        raise ValueError("it is not text")
    return unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-").replace("\x1a", "")


def _number(text: str) -> complex | None:
    text = re.sub(r"\s*([+-])\s*", r"\1", text.strip().lower()).replace(",", ".")
    text = {"true": "1", "false": "0"}.get(text, text).replace("+-", "-")
    if re.fullmatch(r"\([^ij]*\)", text):  # to a spreadsheet that is a negative number
        return None
    try:
        return None if "_" in text else complex(re.sub(r"\*?i(\)?)$", r"j\1", text))
    except ValueError:
        return None


def _rows(text: str) -> Rows:
    lines = [(number, line) for number, line in enumerate(text.splitlines(), 1) if line.strip()]
    lines = [(n, line) for n, line in lines if not COMMENT.match(line)]
    # A comma comes last, because beside any other separator it is a decimal mark.
    delimiter = next((d for d in ";\t|," if lines and all(d in row for _, row in lines[-2:])), None)
    rows = []
    for number, line in lines:
        if delimiter is None:  # spaces, but not those inside "1 + 2i"
            cells = re.sub(r"\s+([+-])\s+", r"\1", line).split()
        else:
            cells = next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True))
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append((number, cells))
    return rows


def _is_labels(cells: list[str]) -> bool:
    """Whether these are all words, or the numbering that pandas and people add."""
    values = [_number(cell) for cell in cells if cell]
    counting = len(values) > 2 and values in ([*range(len(values))], [*range(1, len(values) + 1)])
    return counting or all(value is None for value in values)


def read_table(budget: Budget) -> np.ndarray:
    path, rows = budget.path, _rows(read_text(budget))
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
        rows = [(number, cells[1:]) for number, cells in rows]

    matrix = []
    for number, cells in rows:
        values = [_number(cell) for cell in cells]
        if None in values:
            cell = cells[values.index(None)]
            raise FileError(f"Line {number} of {path}: {cell[:30]!r} is not a number like 1+2i.")
        if len(cells) != len(rows[0][1]):
            raise FileError(
                f"Line {number} of {path} has {len(cells)} values, but line {rows[0][0]} has "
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
