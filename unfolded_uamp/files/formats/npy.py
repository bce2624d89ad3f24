"""NumPy's .npy and .npz."""

import functools
import io
import zipfile
from typing import IO

import numpy as np

from unfolded_uamp.files.limits import Budget, FileError
from unfolded_uamp.files.variables import Variable, Variables, isolated

LONGEST_HEADER = 2**14


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    formats = np.lib.format
    start = io.BytesIO(file.read(LONGEST_HEADER))
    is_first = formats.read_magic(start) == (1, 0)
    read = formats.read_array_header_1_0 if is_first else formats.read_array_header_2_0
    shape, _, dtype = read(start)
    return shape, dtype


def read_npy(file: IO[bytes], budget: Budget) -> np.ndarray:
    shape, dtype = _header(file)
    if dtype.hasobject:
        raise FileError(
            f"{budget.path} holds pickled Python objects, which are never loaded because they can "
            "run code; save plain arrays."
        )
    budget.spend_array(shape, dtype.itemsize)
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


def read_npz(archive: zipfile.ZipFile, budget: Budget) -> Variables:
    found: Variables = {}

    def variable(name: str, member: str) -> Variables:
        def load() -> np.ndarray:
            with archive.open(member) as file:
                return read_npy(file, budget)

        with archive.open(member) as file:
            return {name: Variable(load, shape=_header(file)[0])}

    for member in archive.namelist():
        if member.endswith(".npy") and not member.startswith("__MACOSX"):
            name = member.removesuffix(".npy").replace("/", ".")
            found |= isolated(budget.path, name, functools.partial(variable, name, member))
    return found
