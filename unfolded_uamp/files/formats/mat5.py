"""MATLAB's v5 to v7 files, read by scipy once their headers have passed the size limit."""

import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np
import scipy.io
import scipy.sparse

from unfolded_uamp.files.limits import Budget, FileError
from unfolded_uamp.files.variables import Variable, Variables, cell, ready, unusable

HEADER_BYTES = 128
INT32, MATRIX, COMPRESSED = 5, 14, 15
DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
CELL, STRUCT, OBJECT, SPARSE, FUNCTION, OPAQUE = 1, 2, 3, 5, 16, 17
COMPLEX_FLAG = 0x800
DEEPEST = 32
PIECE = 2**20


class _Stream:
    """The bytes of one top-level element, inflated a piece at a time."""

    def __init__(self, file: BinaryIO, order: str, compressed: bool) -> None:
        self.file, self.order = file, order
        self.inflater = zlib.decompressobj() if compressed else None

    def read(self, size: int) -> bytes:
        data = b"" if self.inflater else self.file.read(size)
        while self.inflater and len(data) < size and not self.inflater.eof:
            source = self.inflater.unconsumed_tail or self.file.read(2**14)
            piece = self.inflater.decompress(source, size - len(data))
            if not piece and not source:
                break
            data += piece
        if len(data) < size:
            raise EOFError("it ends early")
        return data

    def words(self, count: int) -> tuple[int, ...]:
        return struct.unpack(f"{self.order}{count}I", self.read(4 * count))

    def skip(self, size: int) -> None:
        for start in range(0, size, PIECE):
            self.read(min(PIECE, size - start))


def _audit_matrix(stream: _Stream, size: int, budget: Budget, depth: int = 0) -> None:
    """Spend what a matrix of `size` bytes declares; scipy would allocate it unchecked."""
    if size == 0:
        return
    if depth > DEEPEST:
        raise ValueError("its structs are nested too deeply")
    flags = stream.words(4)[2]
    kind, size, entries, name_length, place = flags & 0xFF, size - 16, 0, 1, 0
    while size >= 8:
        code, length = stream.words(2)
        # A small element holds up to four bytes in its own tag.
        small, code = code >> 16, code & 0xFFFF
        padded = 0 if small else length + -length % 8
        if padded - 7 > size - 8 or code not in DATA_TYPES | {MATRIX}:
            raise ValueError("a variable's header is inconsistent")
        padded = min(padded, size - 8)
        size, place = size - 8 - padded, place + 1
        if code == MATRIX and kind in (CELL, STRUCT, OBJECT, FUNCTION, OPAQUE):
            _audit_matrix(stream, padded, budget, depth + 1)
        elif code == MATRIX:
            raise ValueError("a variable's header is inconsistent")
        elif place == 1 and kind != OPAQUE:  # the dimensions
            shape = (length,) if small else stream.words(padded // 4)[: length // 4]
            entries = math.prod(shape)
            if kind != SPARSE:  # counted if it is made dense
                budget.spend_array(shape, 16 if flags & COMPLEX_FLAG else 8)
        else:
            if kind in (STRUCT, OBJECT) and small and code == INT32:
                name_length = max(length, 1)
            elif kind in (STRUCT, OBJECT) and place > 2:  # the names of the fields
                budget.spend(8 * entries * ((small or length) // name_length))
            stream.skip(padded)
    if kind not in (CELL, STRUCT, OBJECT, SPARSE, FUNCTION, OPAQUE) and place > 4:
        raise FileError(
            f"{budget.path} holds a sparse logical matrix, which Octave writes wrongly to this "
            "format; save full(...) or double(...) of it instead."
        )
    stream.skip(size)


def _audit(budget: Budget) -> None:
    stored, end = Budget(budget.path, budget.limit_mb), budget.path.stat().st_size
    with budget.path.open("rb") as file:
        order = "<" if file.read(HEADER_BYTES)[-2:] == b"IM" else ">"
        while (start := file.tell()) < end:
            code, length = _Stream(file, order, False).words(2)
            stream = _Stream(file, order, code == COMPRESSED)
            code, size = stream.words(2) if code == COMPRESSED else (code, length)
            if code != MATRIX:
                raise ValueError("it holds something that is no variable")
            stored.spend(size)
            _audit_matrix(stream, size, budget)
            file.seek(start + 8 + length)


def _flatten(name: str, value: Any, budget: Budget) -> Iterator[tuple[str, Variable]]:
    def dense(matrix: Any) -> Any:
        if not scipy.sparse.issparse(matrix):
            return matrix
        budget.spend_array(matrix.shape, matrix.dtype.itemsize)
        matrix = matrix.tocsc()
        matrix.check_format(full_check=True)  # `toarray` would trust a damaged index
        return matrix.toarray()

    if scipy.sparse.issparse(value):
        yield name, Variable(lambda: dense(value))
    elif type(value) is not np.ndarray:
        yield name, unusable(budget.path, name, "is a MATLAB object; save a plain array")
    elif value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _flatten(f"{name}.{field}", value[field].item(), budget)
    elif value.dtype.names:
        for index, entry in enumerate(value.ravel("F"), 1):
            for field in value.dtype.names:
                yield from _flatten(f"{name}({index}).{field}", entry[field], budget)
    elif value.dtype == object:
        yield name, cell(budget.path, name, value.shape, lambda: [dense(v) for v in value.flat])
    else:
        yield name, ready(value)


def read_mat5(budget: Budget) -> Variables:
    _audit(budget)
    with budget.path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        contents = scipy.io.loadmat(file)
    top = ((name, value) for name, value in contents.items() if not name.startswith("__"))
    return dict(entry for name, value in top for entry in _flatten(name, value, budget))
