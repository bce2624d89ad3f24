"""A lab's log in text: one row a configuration, with its pattern and the power that it gave.

The pattern has a column for each element, or stands in one cell. Other columns are not read.
"""

import csv
import functools
import io
import itertools
import re
import statistics
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from unfolded_uamp.files.captures.codes import spell
from unfolded_uamp.files.formats.text import Rows, number, number_rows, read_text
from unfolded_uamp.files.limits import Budget, FileError

POWER_NAME = re.compile(r"(?i)pow|pwr|db|rss|rsrp|level|s21|signal|leistung|puissance|\bp_?rx")
OTHER_NAME = re.compile(r"(?i)(?<![a-z])(tx|transmit\w*|noise|snr|std|gain)(?![a-z])")
LINEAR_NAME = re.compile(r"(?<![A-Za-z])(?i:[munμ]?w|watts?|linear)(?![A-Za-z])")
UNIT = re.compile(r"(?i)\s*db(m|fs|w)?$")
LOST = re.compile(r"(?i)|-+|–|—|\?|#?n/?a|[-+]?nan|-inf(inity)?|none|null|time ?out|lost|missing")
HEX, DIGITS = re.compile(r"(!?0[xX])([0-9a-fA-F]+)"), re.compile(r"('?(?:0b)?)(\d{4,})")
LIST = re.compile(r"([\[({]?)\s*(.+?)\s*([\])}]?)", re.DOTALL)
GAP = re.compile(r"\s*[,;|]\s*|\s+")
LEAST_ELEMENTS = 4
"""In one cell. Fewer numbers are more likely a date or a position."""


class Packed(NamedTuple):
    """How a pattern stands in one cell."""

    start: str
    gap: str = ""
    end: str = ""
    is_hex: bool = False

    def spell(self, codes: np.ndarray) -> str:
        text = self.gap.join(map(spell, codes))
        if self.is_hex:
            text = f"{int(text, 2):0{-(-len(text) // 4)}X}"
        return self.start + text + self.end


@dataclass(frozen=True)
class Log:
    codes: np.ndarray | None  # (L, N)
    power: np.ndarray  # (L,), NaN where a reading was lost
    is_linear: bool | None
    """None if the file does not say."""
    power_column: str
    pattern_columns: str
    names: list[str]
    """Of the pattern's columns, if there is a header."""
    packed: Packed | None
    notes: list[str]

    def as_text(self, codes: np.ndarray, beside: dict[str, str]) -> str:
        """A table of one configuration, in the log's own form."""
        cells = [self.packed.spell(codes)] if self.packed else [*map(spell, codes)]
        numbered = ["pattern"] if self.packed else [f"e{n}" for n in range(len(cells))]
        return table_text([[*(self.names or numbered), *beside], [*cells, *beside.values()]])


def table_text(rows: list[list[str]]) -> str:
    csv.writer(text := io.StringIO(), lineterminator="\n").writerows(rows)
    return text.getvalue()


Number = Callable[[str], complex | None]


def _unpack(cell: str, value: Number) -> tuple[list[complex], Packed] | None:
    if found := HEX.fullmatch(cell):
        bits = f"{int(found[2], 16):0{4 * len(found[2])}b}"
        return [*map(complex, bits)], Packed(found[1], is_hex=True)
    if found := DIGITS.fullmatch(cell):
        return [*map(complex, found[2])], Packed(found[1])
    if (found := LIST.fullmatch(cell)) and (gap := GAP.search(found[2])):
        values = [value(word) for word in GAP.split(found[2])]
        if len(values) >= LEAST_ELEMENTS and None not in values:
            return [v or 0j for v in values], Packed(found[1], gap[0], found[3])
    return None


def _split_header(rows: Rows, value: Number) -> tuple[list[str], Rows]:
    """The names of the columns, if any, and the rows after the title and the header."""

    def numbers(cells: list[str]) -> int:
        values = [v for v in map(value, cells) if v is not None]
        if len(values) > LEAST_ELEMENTS and (np.diff(values) == 1).all():  # numbered columns
            return 0
        packed = (_unpack(cell, value) for cell in cells if len(cell) >= LEAST_ELEMENTS)
        return len(values) + sum(len(found[0]) for found in packed if found)

    usual = statistics.median(numbers(cells) for _, cells in rows[-9:])
    first = next(
        (at for at, (_, cells) in enumerate(rows) if 2 * numbers(cells) > usual), len(rows)
    )
    body = rows[first:]
    width = statistics.median_low([len(cells) for _, cells in body] or [0])
    headers = [cells for _, cells in rows[:first] if len(cells) >= width]
    # A second row of the header holds units.
    names = [" ".join(parts).strip() for parts in zip(*headers[-2:], strict=False)]
    titles = [cells for _, cells in rows[:first]]
    return names, [(line, cells) for line, cells in body if cells not in titles]


def _code_columns(columns: list[list[str]], names: list[str], value: Number) -> list[int]:
    """The elements' columns: those with a name and a number, or else with the same few values."""
    counts = [Counter(v for v in map(value, column) if v is not None) for column in columns]
    numeric = [at for at, found in enumerate(counts) if 2 * found.total() > len(columns[at])]
    stems = [re.sub(r"\d+", "#", name) for name in names] + [""] * len(columns)
    family, size = (
        Counter(stems[at] for at in numeric if "#" in stems[at]).most_common(1) or [("", 0)]
    )[0]
    if size > 1 and 2 * size >= len(numeric):
        return [at for at, stem in enumerate(stems) if stem == family and at < len(columns)]
    spread = Counter(v for at in numeric for v in counts[at])
    codes = {v for v, count in spread.items() if 2 * count > len(numeric)}
    coded = [at for at in numeric if 2 * sum(counts[at][v] for v in codes) > counts[at].total()]
    return [*range(coded[0], coded[-1] + 1)] if coded else []


def _pattern_cell(columns: list[list[str]], value: Number) -> int | None:
    """The column whose cells hold the longest patterns. A time stamp only counts up."""
    sizes = {}
    for at, column in enumerate(columns):
        found = [it[0] for cell in column[:32] if (it := _unpack(cell, value))]
        is_stamp = column == sorted(column) and len({v for codes in found for v in codes}) > 4
        if 2 * len(found) > len(column[:32]) and not is_stamp:
            sizes[at] = statistics.median(map(len, found))
    return max(sizes, key=sizes.__getitem__, default=None)


class _Reader:
    def __init__(self, budget: Budget) -> None:
        self.path, self.value = budget.path, functools.cache(lambda c: number(UNIT.sub("", c)))
        rows = number_rows(read_text(budget))
        self.names, self.rows = _split_header(rows, self.value) if rows else ([], [])
        if len(self.rows) < 2:
            raise FileError(f"{self.path} is no log: it needs a row for each configuration.")
        width = max(len(cells) for _, cells in self.rows)
        self.rows = [(line, cells + [""] * (width - len(cells))) for line, cells in self.rows]
        self.columns = [[cells[at] for _, cells in self.rows] for at in range(width)]

    def title(self, at: int) -> str:
        name = "".join(self.names[at : at + 1])
        return f"column {at + 1}" + f" ({name})" * bool(name)

    def pattern(self) -> tuple[list[int], bool]:
        """Its columns, and whether it is packed into one."""
        coded = _code_columns(self.columns, self.names, self.value)
        cell = _pattern_cell(self.columns, self.value)
        if cell is not None and len(coded) < LEAST_ELEMENTS:
            return [cell], True
        if len(coded) < 2:
            raise FileError(
                f"No pattern is found in {self.path}. Give each element a column with a numbered "
                "name, such as e0, e1, ..., or put all codes in one cell of text, such as 0110; a "
                "spreadsheet keeps those only in a column formatted as text. Or give --phi FILE."
            )
        return self._by_number(coded), False

    def _by_number(self, pattern: list[int]) -> list[int]:
        """In the order of the elements' numbers, which sorting by name would have changed."""
        found = [re.findall(r"\d+", "".join(self.names[at : at + 1])) for at in pattern]
        if any(len(numbers) != 1 for numbers in found):
            return pattern
        order = sorted(zip((int(numbers[0]) for numbers in found), pattern, strict=True))
        for (before, _), (after, at) in itertools.pairwise(order):
            if after != before + 1:
                raise FileError(
                    f"In {self.path}, {self.title(at)} follows element {before}; give each element "
                    "one column, and number them without gaps."
                )
        return [at for _, at in order]

    def power(self, pattern: list[int], chosen: str | None) -> int:
        names = [name.lower() for name in self.names[: len(self.columns)]]
        if chosen is not None:
            at = names.index(chosen.lower()) if chosen.lower() in names else -1
            at = int(chosen) - 1 if at < 0 and chosen.isdecimal() else at
            if not 0 <= at < len(self.columns) or at in pattern:
                raise FileError(
                    f"{self.path} has no column {chosen} beside its pattern; give --y-name the "
                    "name of the power's column, or its number, counted from 1."
                )
            return at
        varying = []
        for at in sorted(set(range(len(self.columns))) - set(pattern)):
            values = [v.real for v in map(self.value, self.columns[at]) if v is not None]
            steps = np.diff(values)
            if 2 * len(values) > len(self.rows) and (steps > 0).any() and (steps < 0).any():
                varying.append(at)
        named = [
            at for at, name in enumerate(names) if POWER_NAME.search(name) and at not in pattern
        ]
        named = [at for at in named if not OTHER_NAME.search(names[at])]
        found = [at for at in named if at in varying] or named or varying
        if len(found) != 1:
            which = (
                f"{' or '.join(map(self.title, found[:4]))} could be" if found else "no column is"
            )
            raise FileError(
                f"In {self.path}, {which} the power; name it, or give its number, with --y-name."
            )
        return found[0]

    def codes(
        self, line: int, cells: list[str], pattern: list[int], is_packed: bool
    ) -> list[complex]:
        if is_packed and (found := _unpack(cells[pattern[0]], self.value)):
            return found[0]
        for at in pattern:
            if is_packed or (value := self.value(cells[at])) is None or not np.isfinite(value):
                raise FileError(
                    f"Line {line} of {self.path}, {self.title(at)}: {cells[at][:30]!r} is no "
                    f"{'pattern' if is_packed else 'code'}; correct or remove that line."
                )
        return [self.value(cells[at]) or 0j for at in pattern]

    def reading(self, line: int, cell: str) -> complex:
        if LOST.fullmatch(cell):
            return np.nan
        if (value := self.value(cell)) is None or not np.isfinite(value):
            raise FileError(
                f"Line {line} of {self.path}: {cell[:30]!r} is no power like -47.5; correct it, or "
                "leave the cell empty for a lost reading."
            )
        if value.imag:
            raise FileError(
                f"Line {line} of {self.path}: {cell[:30]!r} is complex, so it is no power. For a "
                "matrix of complex samples, give --y-name '(array)' and --phi."
            )
        return value


def read_log(budget: Budget, power_name: str | None, has_pattern: bool) -> Log:
    """Call it inside `limits.reading`."""
    reader, notes = _Reader(budget), []
    pattern, is_packed = reader.pattern() if has_pattern else ([], False)
    at, rows = reader.power(pattern, power_name), reader.rows
    codes, packed, where = None, None, ""
    if has_pattern:
        blank = [
            line
            for line, cells in rows
            if not any(
                re.search(r"\d|(?i:true|false)", cells[n]) or len(cells[n]) == 1 for n in pattern
            )
        ]
        if blank:
            notes.append(f"Left out for want of a pattern: line {', '.join(map(str, blank[:5]))}.")
            rows = [row for row in rows if row[0] not in blank]
        each = [reader.codes(line, cells, pattern, is_packed) for line, cells in rows]
        N = statistics.mode(map(len, each))
        for (line, _), own in zip(rows, each, strict=True):
            if len(own) != N:
                raise FileError(
                    f"Line {line} of {budget.path} has {len(own)} codes, but others have {N}; "
                    "write leading zeros too, which a spreadsheet keeps only in a column of text."
                )
        codes, where = np.array(each), reader.title(pattern[0])
        if is_packed and (found := _unpack(rows[0][1][pattern[0]], reader.value)):
            packed = found[1]
        else:
            where += f" to {reader.title(pattern[-1]).removeprefix('column ')}"
    power = np.array([reader.reading(line, cells[at]) for line, cells in rows]).real
    name = "".join(reader.names[at : at + 1])
    is_db = "db" in name.lower() or any(UNIT.search(cells[at]) for _, cells in rows)
    is_linear = False if is_db else bool(LINEAR_NAME.search(name)) or None
    names = [reader.names[n] for n in pattern if n < len(reader.names)]
    names = names if len(names) == len(pattern) else []
    return Log(codes, power, is_linear, reader.title(at), where, names, packed, notes)
