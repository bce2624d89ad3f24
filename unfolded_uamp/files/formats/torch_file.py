"""Reading what `torch.save` wrote, without running anything that it names."""

import pickle
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from typing import Any

import torch

from unfolded_uamp.files.limits import Budget, FileError
from unfolded_uamp.files.variables import ONLY, Variable, Variables, cell


class Unloaded:
    """Stands in for every class and function that a data file names, and does nothing."""

    def __init__(self, *_: Any) -> None:
        pass

    def __setstate__(self, state: Any) -> None:
        pass


def _objects_error(budget: Budget) -> FileError:
    return FileError(
        f"{budget.path} holds Python objects, which are never loaded because they can run code; "
        "save tensors and plain values only, with torch.save's default protocol."
    )


def _load(budget: Budget, mapped: bool) -> Any:
    try:
        with warnings.catch_warnings(), budget.path.open("rb") as file:
            warnings.simplefilter("ignore")
            source = budget.path if mapped else file
            return torch.load(source, map_location="cpu", weights_only=True, mmap=mapped)
    except pickle.UnpicklingError as error:
        raise _objects_error(budget) from error


def is_torch(archive: zipfile.ZipFile) -> bool:
    return any(name.endswith("data.pkl") for name in archive.namelist())


def load_torch(budget: Budget) -> Any:
    """Tensors and plain values. Call it inside `limits.reading`."""
    with budget.path.open("rb") as file:
        is_archive = file.read(2) == b"PK"  # the older format declares its sizes nowhere
        if not is_archive or not is_torch(zipfile.ZipFile(file)):
            raise FileError(f"{budget.path} is not a checkpoint; name a .ckpt that `train` wrote.")
    budget.spend_archive()
    return _load(budget, mapped=False)


def _flatten(name: str, value: Any, budget: Budget, seen: set[int]) -> Iterator[Any]:
    def array(tensor: Any) -> Any:
        if isinstance(tensor, Unloaded):
            raise _objects_error(budget)
        if not isinstance(tensor, torch.Tensor):
            return tensor if isinstance(tensor, int | float | complex | str) else None
        budget.spend_array(tensor.shape, tensor.element_size())  # a view can exceed its storage
        tensor = tensor.detach().dequantize() if tensor.is_quantized else tensor.detach().to_dense()
        if tensor.is_complex() or tensor.is_floating_point():  # NumPy lacks most narrow types
            single = torch.complex64 if tensor.is_complex() else torch.float32
            tensor = tensor.to(single) if tensor.element_size() < single.itemsize else tensor
        return tensor.resolve_conj().resolve_neg().numpy()

    if isinstance(value, Mapping):
        if id(value) not in seen:
            seen.add(id(value))
            for key, inner in value.items():
                yield from _flatten(f"{name}.{key}".lstrip("."), inner, budget, seen)
    elif isinstance(value, list | tuple):
        yield name, cell(budget.path, name, [len(value)], lambda: [array(v) for v in value])
    else:
        shape = (
            tuple(value.shape) if isinstance(value, torch.Tensor) and not value.is_nested else ()
        )
        yield name or ONLY, Variable(lambda: array(value), shape=shape)


def read_torch(archive: zipfile.ZipFile, budget: Budget) -> Variables:
    """A data file. Its tensors are mapped, so only those that are used count against the limit."""
    members = archive.infolist()
    mapped = all(member.compress_type == zipfile.ZIP_STORED for member in members)
    budget.fresh().spend(
        sum(m.file_size for m in members if not mapped or "/data/" not in m.filename)
    )
    try:
        named = torch.serialization.get_unsafe_globals_in_checkpoint(budget.path)
    except pickle.UnpicklingError as error:
        raise _objects_error(budget) from error
    with torch.serialization.safe_globals([(Unloaded, name) for name in named]):
        return dict(_flatten("", _load(budget, mapped), budget, set()))
