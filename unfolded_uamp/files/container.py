"""Opening a data file. Its format is told by its first bytes, not by its name."""

import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from unfolded_uamp.files.formats.npy import read_npy, read_npz
from unfolded_uamp.files.formats.octave_text import read_octave_text
from unfolded_uamp.files.formats.table import read_table
from unfolded_uamp.files.formats.torch_file import flatten_torch, load_torch
from unfolded_uamp.files.limits import Budget, FileError, reading
from unfolded_uamp.files.variables import ONLY, Container, Variables, join_parts, ready

FORMAT_VERSION = 1
VERSION_NAME = "unfolded_uamp_format"
"""The variable in which files that we write state their format version."""
HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")


def _variables(path: Path, budget: Budget, stack: ExitStack) -> Variables:
    with path.open("rb") as file:
        head = file.read(520)
    if HDF5_MAGIC in (head[:8], head[512:]):
        import h5py

        from unfolded_uamp.files.formats.hdf5 import read_hdf5

        return read_hdf5(stack.enter_context(h5py.File(path)), budget, head.startswith(b"MATLAB"))
    if head[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        from unfolded_uamp.files.formats.mat5 import read_mat5

        return read_mat5(budget)
    if head.startswith(b"PK"):
        archive = stack.enter_context(zipfile.ZipFile(path))
        if any(name.endswith("data.pkl") for name in archive.namelist()):
            contents = load_torch(Budget(path, budget.limit_mb))
            return dict(flatten_torch("", contents, budget, set()))
        return read_npz(archive, budget)
    if head.startswith(b"\x93NUMPY"):
        with path.open("rb") as file:
            return {ONLY: ready(read_npy(file, budget))}
    if head.startswith((b"# Created by Octave", b"# name: ")):
        return read_octave_text(budget)
    if path.suffix.lower() in TEXT_SUFFIXES:
        return {ONLY: ready(read_table(budget))}
    raise FileError(
        f"{path} is truncated, or not a .mat, .npz, .npy, .h5, .pt or .csv file; "
        "in MATLAB or Octave, use save('-v7', ...)."
    )


@contextmanager
def open_container(path: Path, max_size_mb: float) -> Iterator[Container]:
    budget = Budget(path, max_size_mb)
    with ExitStack() as stack:
        with reading(path, "a data file"):
            container = Container(path, join_parts(_variables(path, budget, stack)))
        if VERSION_NAME in container.variables:
            version = container.array(VERSION_NAME).real.flat[0]
            if version > FORMAT_VERSION:
                raise FileError(
                    f"{path} has format {version:g}, but this release reads up to "
                    f"{FORMAT_VERSION}; upgrade unfolded-uamp."
                )
        yield container
