"""Finding the solver behind `method`, `checkpoint`, `surface` and `options`."""

import functools
import inspect
from collections.abc import Callable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from torch import nn

from unfolded_uamp.api.inputs.setup import Setup
from unfolded_uamp.baselines.als import ALS
from unfolded_uamp.baselines.vamp import VAMP
from unfolded_uamp.files.checkpoint import LIMIT_MB, load_network
from unfolded_uamp.network.catalogue import build_network
from unfolded_uamp.network.iterative import Iterative, Unfolded
from unfolded_uamp.network.panels import PanelNetwork
from unfolded_uamp.network.priors import Prior
from unfolded_uamp.solver.networks import shared_network
from unfolded_uamp.system.geometry import Grid
from unfolded_uamp.system.validation import check_choice

Checkpoint = str | PathLike[str] | nn.Module | None
RECEIVERS = {"receiver": "calibrate=True", "power": "power_only=True"}


def load(
    path: str | PathLike[str] = "block",
    *,
    prior: Prior | None = None,
    max_size_mb: float = LIMIT_MB,
) -> nn.Module:
    """The network in a checkpoint, or a shipped one by its `model`, such as "paths".

    A checkpoint holds no code, so one trained with a prior of your own needs that `prior` again.
    """
    if not isinstance(path, str | PathLike):
        raise ValueError(f"A checkpoint is named by its path, not by {type(path).__name__}.")
    return load_network(path if isinstance(path, str) else Path(path), prior, max_size_mb)


def _algorithm_1(prior: str = "gaussian") -> Iterative[Any]:
    return build_network({"kind": "paper", "depth": 1, "prior": prior, "learnable": False})


WITH_OPTIONS: dict[str, Callable[..., Iterative[Any]]] = {
    "uamp": _algorithm_1,
    "als": ALS,
    "vamp": VAMP,
}
METHODS = ("unfolded", "block-uamp", *WITH_OPTIONS, "ls", "krf")


@functools.cache
def _option_names(method: str) -> tuple[str, ...]:
    return tuple(
        inspect.signature(WITH_OPTIONS[method]).parameters if method in WITH_OPTIONS else ()
    )


def choose_receiver(
    method: str, checkpoint: Checkpoint, setup: Setup
) -> tuple[Iterative[Any] | None, Checkpoint]:
    """The receiver that the call needs, and the checkpoint that is left for the channels."""
    if method == "unfolded" and isinstance(checkpoint, str | PathLike):
        checkpoint = load(checkpoint)
    kind = "power" if setup.power_only else "receiver" if setup.parts else None
    own = getattr(checkpoint, "architecture", {}).get("kind") if method == "unfolded" else None
    if own not in RECEIVERS:
        return None if kind is None else shared_network(kind, method == "unfolded"), checkpoint
    if own != kind:
        raise ValueError(f"This checkpoint is a receiver for {RECEIVERS[own]}; give that option.")
    assert isinstance(checkpoint, Unfolded)
    return checkpoint, None


def on_panels(
    solver: Iterative[Any] | None, panels: tuple[Grid, ...] | None
) -> Iterative[Any] | None:
    if solver is None or panels is None or len(panels) == 1:
        return solver
    if solver.link_model != "paths":
        raise ValueError("Only a path network models several panels; leave out the checkpoint.")
    return PanelNetwork(solver, panels)


def choose(
    method: str, checkpoint: Checkpoint, has_surface: bool, options: Mapping[str, Any] | None
) -> Iterative[Any] | None:
    """The iterative solver; None for `ls` and `krf`, which do not iterate."""
    check_choice("method", method, METHODS)
    if options is not None and not isinstance(options, Mapping):
        raise ValueError(f"options must be a dictionary, not {options!r}.")
    for name in options or ():
        if name not in _option_names(method):
            offered = ", ".join(_option_names(method)) or "none"
            raise ValueError(f"Method {method} has no option {name!r}; it takes: {offered}.")
    if checkpoint is not None and method != "unfolded":
        raise ValueError(f"Method {method} has no weights; leave out the checkpoint or the method.")
    if has_surface and method not in ("unfolded", "block-uamp"):
        raise ValueError(f"Method {method} has no beamspace prior; leave out the surface.")

    if method in WITH_OPTIONS:
        return WITH_OPTIONS[method](**(options or {}))
    if method in ("ls", "krf"):
        return None
    if checkpoint is None:
        return shared_network("paths" if has_surface else "block", method == "unfolded")
    network = checkpoint if isinstance(checkpoint, nn.Module) else load(checkpoint)
    if not isinstance(network, Unfolded):
        raise ValueError("checkpoint must be a path, or a network that uu.load returned.")
    if network.needs_surface and not has_surface:
        raise ValueError("This checkpoint models the surface; give surface=(rows, columns).")
    if has_surface and not network.needs_surface:
        raise ValueError("This checkpoint has no prior; drop the surface or train model=paths.")
    return network
