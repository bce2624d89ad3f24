"""Opening a data file. Its format is told by its first bytes, not by its name."""

import zipfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch

from unfolded_uamp.files.limits import Budget, FileError, reading
from unfolded_uamp.files.octave_text import read_octave_text
from unfolded_uamp.files.table import read_table
from unfolded_uamp.files.torch_file import load_torch
from unfolded_uamp.files.variables import Container, Variable, Variables, cell, join_parts, ready

FORMAT_VERSION = 1
VERSION_NAME = "unfolded_uamp_format"
"""The variable in which files that we write state their format version."""
ONLY = "(array)"
"""The name of the one array in a file that has no names."""
HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")


def _read_npy(file: IO[bytes], budget: Budget) -> np.ndarray:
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


def _read_npz(archive: zipfile.ZipFile, budget: Budget) -> Variables:
    def member(name: str) -> Variable:
        def load() -> np.ndarray:
            with archive.open(name) as file:
                return _read_npy(file, budget)

        return Variable(load)

    Budget(budget.path, budget.limit_mb).spend_archive()
    names = [name for name in archive.namelist() if name.endswith(".npy")]
    return {name.removesuffix(".npy").replace("/", "."): member(name) for name in names}


def _flatten_torch(name: str, value: Any, budget: Budget, seen: set[int]) -> Iterator[Any]:
    def array(tensor: Any) -> Any:
        if not isinstance(tensor, torch.Tensor):
            return tensor if isinstance(tensor, int | float | str) else None
        budget.spend_array(tensor.shape, tensor.element_size())  # a view can exceed its storage
        tensor = tensor.detach().to_dense().resolve_conj().resolve_neg()
        return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy()

    if isinstance(value, Mapping):
        if id(value) not in seen:
            seen.add(id(value))
            for key, inner in value.items():
                yield from _flatten_torch(f"{name}.{key}".lstrip("."), inner, budget, seen)
    elif isinstance(value, list | tuple):
        yield name, cell(budget.path, name, [len(value)], lambda: [array(v) for v in value])
    else:
        yield name or ONLY, Variable(lambda: array(value))


def _variables(path: Path, budget: Budget, stack: ExitStack) -> Variables:
    with path.open("rb") as file:
        head = file.read(520)
    if HDF5_MAGIC in (head[:8], head[512:]):
        import h5py

        from unfolded_uamp.files.hdf5 import read_hdf5

        return read_hdf5(stack.enter_context(h5py.File(path)), budget, head.startswith(b"MATLAB"))
    if head[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        from unfolded_uamp.files.mat5 import read_mat5

        return read_mat5(budget)
    if head.startswith(b"PK"):
        archive = stack.enter_context(zipfile.ZipFile(path))
        if any(name.endswith("data.pkl") for name in archive.namelist()):
            contents = load_torch(Budget(path, budget.limit_mb))
            return dict(_flatten_torch("", contents, budget, set()))
        return _read_npz(archive, budget)
    if head.startswith(b"\x93NUMPY"):
        with path.open("rb") as file:
            return {ONLY: ready(_read_npy(file, budget))}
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
