"""HDF5 files: plain ones, MATLAB's v7.3, and Octave's `-hdf5`.

MATLAB and Octave store an array with its axes reversed. Only what is asked for is read.
"""

import math
from collections.abc import Iterator
from typing import Any

import h5py
import numpy as np
import scipy.sparse

from unfolded_uamp.files.limits import Budget, FileError
from unfolded_uamp.files.variables import Variable, Variables, cell, unusable

DEEPEST = 32


def _attribute(node: Any, name: str) -> str:
    value = node.attrs.get(name, "")
    return value.decode() if isinstance(value, bytes) else str(value)


def _is_references(dataset: h5py.Dataset) -> bool:
    return h5py.check_ref_dtype(dataset.dtype) is h5py.Reference


class Reader:
    def __init__(self, file: h5py.File, budget: Budget, from_matlab: bool) -> None:
        self.file, self.budget, self.from_matlab = file, budget, from_matlab
        self.seen: set[Any] = set()

    def _refuse_outside(self, name: str) -> FileError:
        return FileError(
            f"{name} in {self.budget.path} links to another file, which is never followed; "
            "save the data in one file."
        )

    def check_links(self) -> None:
        """Run before anything is opened, because a soft link can lead through an external one."""
        links = self.file.id.links
        inside = (h5py.h5l.TYPE_HARD, h5py.h5l.TYPE_SOFT)
        name = links.visit(lambda name, info: None if info.type in inside else name, info=True)
        if name is not None:
            raise self._refuse_outside(name.decode(errors="replace"))

    def _declare(self, dataset: h5py.Dataset) -> None:
        if dataset.is_virtual or dataset.external:
            raise self._refuse_outside(dataset.name)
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

    def _sparse(self, shape: tuple[int, int], parts: list[h5py.Dataset]) -> np.ndarray:
        self.budget.spend_array(shape, 16)
        data, rows, starts = (self._raw(part).ravel() for part in parts)
        matrix = scipy.sparse.csc_array((data, rows.astype(int), starts.astype(int)), shape=shape)
        matrix.check_format(full_check=True)
        return matrix.toarray()

    def _matlab(self, node: Any) -> Any:
        if "MATLAB_sparse" in node.attrs:
            shape = int(node.attrs["MATLAB_sparse"]), node["jc"].size - 1
            return self._sparse(shape, [node["data"], node["ir"], node["jc"]])
        kind = _attribute(node, "MATLAB_class")
        if isinstance(node, h5py.Group) or "MATLAB_object_decode" in node.attrs:
            return np.array(None)
        if node.attrs.get("MATLAB_empty"):  # the data set then holds the shape
            return np.zeros(0)
        value = self._raw(node).T
        return "".join(map(chr, value.ravel())) if kind == "char" else value

    def _octave(self, group: h5py.Group) -> Any:
        kind, node = self._octave_type(group), group["value"]
        if kind.startswith("sparse"):
            shape = int(self._raw(node["nr"])), int(self._raw(node["nc"]))
            return self._sparse(shape, [node["data"], node["ridx"], node["cidx"]])
        if isinstance(node, h5py.Group) or "OCTAVE_EMPTY_MATRIX" in group.attrs:
            return np.array(None)
        value = self._raw(node).T
        return "".join(map(chr, value.ravel())) if "string" in kind else np.atleast_2d(value)

    def _octave_type(self, group: h5py.Group) -> str:
        return str(self._raw(group["type"]).item().decode())

    def _octave_variable(self, name: str, group: Any, depth: int) -> Iterator[tuple[str, Variable]]:
        kind, node = self._octave_type(group), group["value"]
        if kind == "scalar struct":
            yield from self.walk(node, f"{name}.", depth + 1)
        elif kind == "cell" and isinstance(node, h5py.Group):  # an empty one is no group
            keys = sorted((key for key in node if key != "dims"), key=lambda key: int(key[1:]))
            shape = self._raw(node["dims"]).tolist()
            yield (
                name,
                cell(self.budget.path, name, shape, lambda: [self._octave(node[k]) for k in keys]),
            )
        else:
            yield name, Variable(lambda: self._octave(group))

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
            yield name, Variable(lambda: self._matlab(node))
        else:
            yield name, Variable(lambda: self._raw(node))

    def walk(self, group: Any, prefix: str = "", depth: int = 0) -> Iterator[tuple[str, Variable]]:
        if group.id in self.seen or depth > DEEPEST:  # links can form a loop
            return
        self.seen.add(group.id)
        for key in group:
            node = None if key.startswith("#") else group.get(key)
            if isinstance(node, h5py.Group | h5py.Dataset):
                yield from self._variable(prefix + key, node, depth)


def read_hdf5(file: h5py.File, budget: Budget, from_matlab: bool) -> Variables:
    reader = Reader(file, budget, from_matlab)
    reader.check_links()
    return dict(reader.walk(file))
