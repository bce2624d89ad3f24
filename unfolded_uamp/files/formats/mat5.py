"""MATLAB's v5 to v7 files.

scipy decodes every array, but it reads a struct whole and allocates whatever a header declares. So
this module only finds the arrays, and hands scipy one at a time, once it has passed the size limit.
"""

import functools
import io
import math
import mmap
import struct
import zlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from unfolded_uamp.files.formats.mat4 import load_one
from unfolded_uamp.files.limits import Budget, FileError
from unfolded_uamp.files.variables import Variable, Variables, cell, isolated, unusable

FILE_HEADER, ARRAY_HEADER = 128, 4096
MATRIX, COMPRESSED = 14, 15
DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
"""scipy crashes on any other."""
CELL, STRUCT, OBJECT, SPARSE, FUNCTION, OPAQUE = 1, 2, 3, 5, 16, 17
COMPLEX_FLAG = 0x800
DEEPEST = 32
Source = Callable[[], memoryview]


class Header(NamedTuple):
    """Of one array. The places count bytes."""

    flags: int
    shape: tuple[int, ...]
    name: str
    start: int
    body: int
    end: int

    @property
    def kind(self) -> int:
        return self.flags & 0xFF


class Reader:
    def __init__(self, file: memoryview, budget: Budget) -> None:
        self.file, self.budget = file, budget
        self.searched = budget.fresh()
        self.preamble = bytes(file[:FILE_HEADER])
        self.order = "<" if self.preamble.endswith(b"IM") else ">"
        self.inflate = functools.lru_cache(1)(self._inflate)

    def _element(self, data: memoryview, at: int) -> tuple[int, memoryview, int]:
        """An element's type and contents, and where the next one starts."""
        code, length = struct.unpack_from(f"{self.order}2I", data, at)
        if code >> 16:  # a small one holds up to four bytes in its own tag
            return code & 0xFFFF, data[at + 4 : at + 4 + (code >> 16)], at + 8
        return code, data[at + 8 : at + 8 + length], at + 8 + length + -length % 8

    def _header(self, data: memoryview, at: int) -> Header:
        code, length = struct.unpack_from(f"{self.order}2I", data, at)
        if code != MATRIX:
            raise ValueError("it holds something that is no variable")
        flags = struct.unpack_from(f"{self.order}I", data, at + 16)[0] if length else 0
        if not length:
            return Header(flags, (0, 0), "", at, at + 8, at + 8)
        shape, body = (), at + 24
        if flags & 0xFF != OPAQUE:
            _, sizes, body = self._element(data, body)
            shape = struct.unpack(f"{self.order}{len(sizes) // 4}I", sizes)
        _, name, body = self._element(data, body)
        return Header(flags, shape, bytes(name).decode("latin-1"), at, body, at + 8 + length)

    def _fields(self, data: memoryview, array: Header) -> tuple[list[str], int]:
        """The names in each entry of a struct, and where the first entry starts."""
        if array.kind == CELL:
            return [""], array.body
        at = self._element(data, array.body)[2] if array.kind == OBJECT else array.body
        _, width, at = self._element(data, at)
        _, names, at = self._element(data, at)
        step = max(struct.unpack(f"{self.order}I", width)[0], 1)
        padded = (bytes(names[first : first + step]) for first in range(0, len(names), step))
        return [name.partition(b"\0")[0].decode("latin-1") for name in padded], at

    def _members(self, data: memoryview, array: Header) -> Iterator[Header]:
        fields, at = self._fields(data, array)
        self.budget.fresh().spend_array((*array.shape, len(fields)), 8)
        for index in range(math.prod(array.shape) * len(fields)):
            member = self._header(data, at)
            at = self._end(data, member)
            yield member._replace(name=fields[index % len(fields)], end=at)

    def _end(self, data: memoryview, array: Header) -> int:
        """Octave overstates by 4 the length of a short character matrix, and of all around it."""
        if b"Octave" not in self.preamble:
            return array.end
        if array.kind not in (CELL, STRUCT, OBJECT):
            return array.end - (array.end - array.start) % 8
        ends = (member.end for member in self._members(data, array))
        return max(ends, default=self._fields(data, array)[1])

    def _load(self, data: memoryview, array: Header) -> Any:
        if array.kind in (CELL, STRUCT, OBJECT, FUNCTION, OPAQUE) or 0 in array.shape:
            return [] if 0 in array.shape else None
        self.budget.spend_array(array.shape, 16 if array.flags & COMPLEX_FLAG else 8)
        at, parts = array.body, 0
        while at + 8 <= array.end:
            code, _, at = self._element(data, at)
            parts += 1
            if code not in DATA_TYPES or at - 7 > min(array.end, len(data)):
                raise ValueError("a variable's header is inconsistent")
        # Octave does not mark a sparse logical matrix as sparse.
        flags = array.flags & ~0xFF | SPARSE if parts > 2 else array.flags
        wanted = (3 if flags & 0xFF == SPARSE else 1) + bool(flags & COMPLEX_FLAG)
        if parts != wanted or not array.shape:  # scipy crashes on text without axes
            raise ValueError("a variable's header is inconsistent")
        tags = struct.pack(f"{self.order}5I", MATRIX, at - array.start - 8, 6, 8, flags)
        return load_one(io.BytesIO(b"".join([self.preamble, tags, data[array.start + 20 : at]])))

    def _variables(self, name: str, source: Source, array: Header, depth: int = 0) -> Variables:
        def blocks() -> list[Any]:
            return [self._load(source(), block) for block in self._members(source(), array)]

        def cells() -> Variables:
            self.budget.fresh().spend_array(array.shape, 8)
            return {name: cell(self.budget.path, name, array.shape, blocks)}

        if array.kind == CELL:
            return isolated(self.budget.path, name, cells)
        if array.kind in (OBJECT, FUNCTION, OPAQUE):
            return {name: unusable(self.budget.path, name, "is a MATLAB object; save an array")}
        if array.kind != STRUCT or depth > DEEPEST:
            return {name: Variable(lambda: self._load(source(), array), shape=array.shape)}
        found: Variables = {}
        per_entry = len(self._fields(source(), array)[0])
        for index, field in enumerate(self._members(source(), array)):
            entry = f"({index // per_entry + 1})" if math.prod(array.shape) > 1 else ""
            found |= self._variables(f"{name}{entry}.{field.name}", source, field, depth + 1)
        return found

    def _inflate(self, at: int, size: int) -> memoryview:
        self.budget.fresh().spend(size)
        inflater = zlib.decompressobj()
        data = inflater.decompress(self._element(self.file, at)[1], size + 8)
        if inflater.unconsumed_tail:  # so its checksum has not been seen
            raise ValueError("a variable's length is inconsistent")
        return memoryview(data)

    def _compressed(self, at: int) -> Variables:
        packed = self._element(self.file, at)[1][: 16 * ARRAY_HEADER]
        array = self._header(memoryview(zlib.decompressobj().decompress(packed, ARRAY_HEADER)), 0)

        def search() -> Variables:
            if array.kind == STRUCT:  # it must be inflated to be searched
                self.searched.spend(array.end)
            return self._variables(array.name, lambda: self.inflate(at, array.end), array)

        return isolated(self.budget.path, array.name, search)

    def read(self) -> Variables:
        found: Variables = {}
        at = FILE_HEADER
        while at < len(self.file):
            code, length = struct.unpack_from(f"{self.order}2I", self.file, at)
            if code == COMPRESSED:
                found |= self._compressed(at)
                at += 8 + length
            else:
                array = self._header(self.file, at)
                at = self._end(self.file, array)
                found |= self._variables(array.name, lambda: self.file, array._replace(end=at))
        if at > len(self.file):
            raise FileError(f"{self.budget.path} is truncated; save or copy it again.")
        found.pop("", None)  # where MATLAB keeps the contents of its objects
        return found


def read_mat5(budget: Budget) -> Variables:
    with budget.path.open("rb") as file:
        mapped = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    return Reader(memoryview(mapped), budget).read()
