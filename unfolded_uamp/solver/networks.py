"""The networks that every call shares."""

import copy
import functools
from typing import Any, TypeVar

import torch

from unfolded_uamp.files.checkpoint import load_network
from unfolded_uamp.network.catalogue import build_network
from unfolded_uamp.network.iterative import Iterative, Unfolded

Solver = TypeVar("Solver", bound=Iterative[Any])


@functools.cache
def shared_network(kind: str, trained: bool) -> Unfolded[Any]:
    """Built once and shared, so callers must not change it."""
    with torch.inference_mode(False):
        return load_network(kind) if trained else build_network({"kind": kind, "learnable": False})


def on_device(solver: Solver, device: torch.device) -> Solver:
    """`solver`, or a copy of it, with its weights on `device`."""
    weight = next(solver.parameters(), None)
    return solver if weight is None or weight.device == device else copy.deepcopy(solver).to(device)
