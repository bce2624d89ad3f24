"""Reading what `torch.save` wrote, without running anything that it names."""

import pickle
import warnings
import zipfile
from typing import Any

import torch

from unfolded_uamp.files.limits import Budget, FileError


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
