"""The fixed table of architectures. A checkpoint can choose from it, and can name nothing else."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import nn

from unfolded_uamp.network.beamspace import BeamspaceNetwork
from unfolded_uamp.network.block import BlockNetwork
from unfolded_uamp.network.iterative import Unfolded
from unfolded_uamp.network.paper import PaperNetwork
from unfolded_uamp.network.paths import PathNetwork
from unfolded_uamp.system.validation import check_choice

NETWORKS: dict[str, type[Unfolded[Any]]] = {
    "block": BlockNetwork,
    "beamspace": BeamspaceNetwork,
    "paths": PathNetwork,
    "paper": PaperNetwork,
}
LARGEST_SETTING = 512
"""Caps every depth and width, so that a checkpoint's header cannot claim much memory."""


def build_network(
    architecture: Mapping[str, Any], prior: nn.Module | None = None, seed: int = 0
) -> Unfolded[Any]:
    """A fresh network from plain values: `kind`, and that class's arguments."""
    settings = dict(architecture)
    kind = settings.pop("kind", None)
    check_choice("model.kind", kind, NETWORKS)
    for name, value in settings.items():
        if isinstance(value, int) and value > LARGEST_SETTING:
            raise ValueError(f"model.{name} can be at most {LARGEST_SETTING}, not {value}.")
    if prior is not None:
        settings["prior"] = prior
    try:
        with torch.random.fork_rng(devices=[]):  # the caller's random stream stays as it is
            torch.default_generator.manual_seed(seed)
            return NETWORKS[kind](**settings)
    except TypeError as error:
        raise ValueError(f"A {kind} network cannot take these settings: {error}.") from error
