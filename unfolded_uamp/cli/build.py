"""From plain config values to the package's objects."""

import importlib
import os
import sys
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import torch

from unfolded_uamp.files.atomic import user_path
from unfolded_uamp.files.captures.capture import read_phi
from unfolded_uamp.files.datasets.channels import RECORDED
from unfolded_uamp.system import channels
from unfolded_uamp.system.channels.multipath import Multipath
from unfolded_uamp.system.channels.wideband import FewPaths, Tapped
from unfolded_uamp.system.faults import Faults
from unfolded_uamp.system.limits import check_limit
from unfolded_uamp.system.simulation import System
from unfolded_uamp.system.sounding import SoundingPlan
from unfolded_uamp.system.validation import check_choice, check_count

Built = TypeVar("Built")

SYNTHETIC: dict[str, Callable[..., channels.ChannelModel]] = {
    "rayleigh": channels.Rayleigh,
    "rician": channels.Rician,
    "correlated": channels.Correlated,
    "geometric": channels.Geometric,
    "multipath": Multipath,
    "tapped": Tapped,
    "few_paths": FewPaths,
    "unequal_users": channels.UnequalUsers,
}


def imported(name: str, dotted: Any) -> Any:
    """The user's own function or class, named as `module.attribute` in the setting `name`."""
    if os.getcwd() not in sys.path:  # a console script does not look there by itself
        sys.path.append(os.getcwd())
    module, _, attribute = str(dotted).rpartition(".")
    try:
        return getattr(importlib.import_module(module), attribute)
    except (ImportError, AttributeError, ValueError) as error:
        raise ValueError(
            f"{name}={dotted} cannot be imported ({error}); give module.name, with the module "
            "in the current folder or on PYTHONPATH."
        ) from error


def construct(name: str, factory: Callable[..., Built], settings: Mapping[str, Any]) -> Built:
    try:
        return factory(**settings)
    except TypeError as error:
        raise ValueError(f"The settings of {name} do not fit: {error}.") from error


def channel_model(settings: Mapping[str, Any], max_size_mb: float) -> channels.ChannelModel:
    settings = dict(settings)
    kind = str(settings.pop("kind", None))
    if "base" in settings:
        settings["base"] = channel_model(settings["base"], max_size_mb)
    if "." in kind:
        return construct("channel", imported("channel.kind", kind), settings)
    check_choice("channel.kind", kind, [*SYNTHETIC, *RECORDED])
    if kind in RECORDED:
        model = construct("channel", RECORDED[kind], settings | {"max_size_mb": max_size_mb})
        if left_out := getattr(model, "left_out", ""):
            print(f"{settings['path']}: {left_out}", file=sys.stderr)
        return model
    model = construct("channel", SYNTHETIC[kind], settings)
    for name in {"clusters", "rays"} & set(settings):
        check_limit("paths", settings[name][1], f"channel.{name}")
    return model


def system(config: Mapping[str, Any], channel: channels.ChannelModel | None = None) -> System:
    settings, limit = dict(config["system"]), config["max_size_mb"]
    settings["channel"] = channel or channel_model(config["channel"], limit)
    if (path := settings.pop("phi_file")) is not None:
        settings["Phi"] = read_phi(user_path(path), settings["L"], settings["N"], limit)
    for name, part in (("faults", Faults), ("sounding", SoundingPlan)):
        if not isinstance(given := settings.get(name, {}), Mapping):
            raise ValueError(
                f"system.{name} is a section; set its keys, as system.{name}.KEY=VALUE."
            )
        settings[name] = construct(f"system.{name}", part, given)
    return construct("system", System, settings)


def own_prior(model: Mapping[str, Any]) -> torch.nn.Module | None:
    if model["kind"] != "beamspace" or model["prior"] is None:
        return None
    return construct("model.prior", imported("model.prior", model["prior"]), {})


def set_threads(config: Mapping[str, Any]) -> None:
    if config["threads"] is not None:
        check_count("threads", config["threads"])
        check_limit("threads", config["threads"])
        torch.set_num_threads(config["threads"])
