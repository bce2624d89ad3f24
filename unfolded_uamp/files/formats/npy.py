"""NumPy's .npy and .npz."""

import zipfile
from typing import IO

import numpy as np

from unfolded_uamp.files.limits import Budget, FileError
from unfolded_uamp.files.variables import Variable, Variables


def read_npy(file: IO[bytes], budget: Budget) -> np.ndarray:
    formats = np.lib.format
    first = formats.read_magic(file) == (1, 0)
    shape, _, dtype = (formats.read_array_header_1_0 if first else formats.read_array_header_2_0)(
        file
    )
    if dtype.hasobject:
        raise FileError(
            f"{budget.path} holds pickled Python objects, which are never loaded because they can "
            "run code; save plain arrays."
        )
    budget.spend_array(shape, dtype.itemsize)
    file.seek(0)
    return formats.read_array(file, allow_pickle=False)


def read_npz(archive: zipfile.ZipFile, budget: Budget) -> Variables:
    def member(name: str) -> Variable:
        def load() -> np.ndarray:
            with archive.open(name) as file:
                return read_npy(file, budget)

        return Variable(load)

    Budget(budget.path, budget.limit_mb).spend_archive()
    names = [name for name in archive.namelist() if name.endswith(".npy")]
    return {name.removesuffix(".npy").replace("/", "."): member(name) for name in names}
