"""HDF5 files: plain ones, MATLAB's v7.3, and Octave's `-hdf5`.

MATLAB and Octave store an array with its axes reversed. Only what is asked for is read.
"""

import functools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from unfolded_uamp.files.formats.octave_text import expand_range
from unfolded_uamp.files.limits import Budget, FileError
from unfolded_uamp.files.variables import Variable, Variables, cell, dense, isolated, unusable

DEEPEST, MOST_HOPS = 32, 100_000
IN_USE = ("unable to lock", "already open")


def open_hdf5(path: Path) -> h5py.File:
    try:
        return h5py.File(path)
    except OSError as error:
        # Reading past the lock could return zeros for what the writer has not flushed.
        if any(sign in str(error).lower() for sign in IN_USE):
            raise FileError(
                f"{path} is in use: another program has it open for writing. Close it there; if "
                "that program has crashed, run h5clear -s on the file."
            ) from error
        raise


def _text(name: bytes) -> str:
    try:
        return name.decode()
    except UnicodeDecodeError:
        return name.decode("latin-1")


def _shape(node: Any, is_reversed: bool) -> tuple[int, ...]:
    return tuple(getattr(node, "shape", None) or ())[:: -1 if is_reversed else 1]


def _attribute(node: Any, name: str) -> str:
    value = node.attrs.get(name, "")
    return _text(value) if isinstance(value, bytes) else str(value)


def _is_references(dataset: h5py.Dataset) -> bool:
    return h5py.check_ref_dtype(dataset.dtype) is h5py.Reference


class Reader:
    def __init__(self, file: h5py.File, budget: Budget, from_matlab: bool) -> None:
        self.file, self.budget, self.from_matlab = file, budget, from_matlab
        self.seen: set[Any] = set()
        self.hops = 0

    def _refuse_outside(self, name: str) -> FileError:
        return FileError(
            f"{name} in {self.budget.path} links to another file, which is never followed; "
            "save the data in one file."
        )

    def _child(self, group: Any, key: str | bytes, hops: int = 0) -> Any:
        """Links are followed here, step by step, because a soft one can lead out of the file."""
        name = key.encode() if isinstance(key, str) else key
        kind = group.id.links.get_info(name).type
        if kind == h5py.h5l.TYPE_HARD:
            return group[name]
        if kind != h5py.h5l.TYPE_SOFT:
            raise self._refuse_outside(_text(name))
        target = group.id.links.get_val(name)
        node = self.file if target.startswith(b"/") else group
        for step in target.split(b"/"):
            if step not in (b"", b"."):
                self.hops += 1
                is_there = isinstance(node, h5py.Group) and node.id.links.exists(step)
                if hops > DEEPEST or self.hops > MOST_HOPS or not is_there:
                    return None
                node = self._child(node, step, hops + 1)
        return node

    def _declare(self, dataset: h5py.Dataset) -> None:
        if dataset.is_virtual or dataset.external:
            raise self._refuse_outside(dataset.name)
        settings = dataset.id.get_create_plist()
        for code, _, _, name in map(settings.get_filter, range(settings.get_nfilters())):
            if not h5py.h5z.filter_avail(code):
                raise FileError(
                    f"{dataset.name} in {self.budget.path} is compressed by the plug-in "
                    f"{_text(name) or code}; save it with gzip, or without compression."
                )
        largest = max(dataset.size or 0, math.prod(dataset.chunks or (0,)))
        self.budget.spend_array((largest,), dataset.dtype.itemsize)

    def _raw(self, dataset: h5py.Dataset) -> Any:
        self._declare(dataset)
        if dataset.dtype.hasobject and dataset.size != 1 and not _is_references(dataset):
            raise FileError(f"{dataset.name} in {self.budget.path} is not numeric.")
        value = np.asarray(dataset[()])
        if value.dtype.names == ("real", "imag"):
            return value["real"] + 1j * value["imag"]
        return value

    def _sparse(self, shape: tuple[int, int], group: h5py.Group, parts: str) -> np.ndarray:
        import scipy.sparse

        self.budget.spend_array(shape, 16)
        data, rows, starts = (self._raw(self._child(group, p)).ravel() for p in parts.split())
        matrix = scipy.sparse.csc_array((data, rows.astype(int), starts.astype(int)), shape=shape)
        return dense(matrix)

    def _matlab(self, node: Any) -> Any:
        if "MATLAB_sparse" in node.attrs:
            shape = int(node.attrs["MATLAB_sparse"]), self._child(node, "jc").size - 1
            return self._sparse(shape, node, "data ir jc")
        kind = _attribute(node, "MATLAB_class")
        if isinstance(node, h5py.Group) or "MATLAB_object_decode" in node.attrs:
            return np.array(None)
        if node.attrs.get("MATLAB_empty"):  # the data set then holds the shape
            return np.zeros(0)
        value = self._raw(node).T
        return "".join(map(chr, value.ravel())) if kind == "char" else value

    def _octave(self, group: h5py.Group) -> Any:
        kind, node = self._octave_type(group), self._child(group, "value")
        if kind.startswith("sparse"):
            rows, columns = (int(self._raw(self._child(node, n))) for n in ("nr", "nc"))
            shape = rows, columns
            return self._sparse(shape, node, "data ridx cidx")
        if isinstance(node, h5py.Group) or "OCTAVE_EMPTY_MATRIX" in group.attrs:
            return np.array(None)
        value = self._raw(node).T
        if "range" in kind:
            base, limit, step = value.item()[:3]
            return expand_range(base, limit, step, self.budget)
        return "".join(map(chr, value.ravel())) if "string" in kind else np.atleast_2d(value)

    def _octave_type(self, group: h5py.Group) -> str:
        return str(self._raw(self._child(group, "type")).item().decode())

    def _octave_variable(self, name: str, group: Any, depth: int) -> Iterator[tuple[str, Variable]]:
        kind, node = self._octave_type(group), self._child(group, "value")
        if kind == "scalar struct":
            yield from self.walk(node, f"{name}.", depth + 1)
        elif kind == "cell" and isinstance(node, h5py.Group):  # an empty one is no group
            keys = sorted((key for key in node if key != "dims"), key=lambda key: int(key[1:]))
            shape = self._raw(self._child(node, "dims")).tolist()
            yield (
                name,
                cell(
                    self.budget.path,
                    name,
                    shape,
                    lambda: [self._octave(self._child(node, k)) for k in keys],
                ),
            )
        else:
            yield name, Variable(lambda: self._octave(group), shape=_shape(node, True))

    def _blocks(self, references: h5py.Dataset) -> list[Any]:
        return [self._matlab(self.file[reference]) for reference in self._raw(references).flat]

    def _variable(self, name: str, node: Any, depth: int) -> Iterator[tuple[str, Variable]]:
        is_group = isinstance(node, h5py.Group)
        if is_group and "OCTAVE_NEW_FORMAT" in node.attrs:
            yield from self._octave_variable(name, node, depth)
        elif is_group and "MATLAB_sparse" not in node.attrs:
            yield from self.walk(node, f"{name}.", depth + 1)
        elif not is_group and _is_references(node):
            if "MATLAB_class" in node.attrs:
                yield name, cell(self.budget.path, name, node.shape, lambda: self._blocks(node))
            else:
                yield name, unusable(self.budget.path, name, "is in a struct array; save one entry")
        elif self.from_matlab or "MATLAB_class" in node.attrs:
            yield name, Variable(lambda: self._matlab(node), shape=_shape(node, True))
        else:
            yield name, Variable(lambda: self._raw(node), shape=_shape(node, False))

    def walk(self, group: Any, prefix: str = "", depth: int = 0) -> Iterator[tuple[str, Variable]]:
        if group.id in self.seen or depth > DEEPEST:  # links can form a loop
            return
        self.seen.add(group.id)

        def search(key: bytes, name: str) -> Variables:
            try:
                node = self._child(group, key)
            except FileError:  # it leads out of the file, which does no harm until it is asked for
                return {name: Variable(lambda: self._child(group, key))}
            is_data = isinstance(node, h5py.Group | h5py.Dataset)
            return dict(self._variable(name, node, depth)) if is_data else {}

        for key in group.id:
            if not key.startswith(b"#"):
                name = prefix + _text(key)
                found = isolated(self.budget.path, name, functools.partial(search, key, name))
                yield from found.items()


def read_hdf5(file: h5py.File, budget: Budget, from_matlab: bool) -> Variables:
    return dict(Reader(file, budget, from_matlab).walk(file))
