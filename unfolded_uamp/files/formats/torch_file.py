"""Reading what `torch.save` wrote, without running anything that it names."""

import pickle
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from typing import Any

import torch

from unfolded_uamp.files.limits import Budget, FileError
from unfolded_uamp.files.variables import ONLY, Variable, cell


def load_torch(budget: Budget) -> Any:
    """Tensors and plain values. Call it inside `limits.reading`."""
    path = budget.path
    if not zipfile.is_zipfile(path):  # the older format declares its sizes nowhere
        raise ValueError("it is no complete zip archive, which torch.save writes")
    budget.spend_archive()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            with path.open("rb") as file:
                return torch.load(file, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError as error:
        raise FileError(
            f"{path} holds Python objects, which are never loaded because they can run code; "
            "save tensors and plain values only."
        ) from error


def flatten_torch(name: str, value: Any, budget: Budget, seen: set[int]) -> Iterator[Any]:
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
                yield from flatten_torch(f"{name}.{key}".lstrip("."), inner, budget, seen)
    elif isinstance(value, list | tuple):
        yield name, cell(budget.path, name, [len(value)], lambda: [array(v) for v in value])
    else:
        yield name or ONLY, Variable(lambda: array(value))
