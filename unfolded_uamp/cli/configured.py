"""The commands that Hydra configures: composing, sweeping, and choosing each job's folder."""

import functools
import importlib
import os
import sys
from pathlib import Path
from typing import Any, cast

import hydra
import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from unfolded_uamp.cli.errors import fail
from unfolded_uamp.cli.loading import loading_torch
from unfolded_uamp.files.atomic import user_path

_PACKAGE = Path(__file__).resolve().parent.parent
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
"""Inside the package once installed, and beside it in a checkout."""
SECTIONS = ("system", "optimizer", "every", "evaluation", "evaluation.rate")
CONFIG_ERRORS = (HydraException, OmegaConfBaseException, yaml.YAMLError)
GROUPS = ("model", "channel", "data", "trainer")

OmegaConf.register_new_resolver("user_path", lambda name: str(user_path(name)), replace=True)


@functools.cache
def defaults() -> dict[str, list[Any]]:
    """For each dotted name, the values that the shipped configs start from."""
    from unfolded_uamp.files.record import flatten  # loads torch

    files = {CONF / "config.yaml": ""}
    files |= {path: f"{group}." for group in GROUPS for path in CONF.glob(f"{group}/*.yaml")}
    found: dict[str, list[Any]] = {}
    for path, prefix in files.items():
        for name, value in flatten(cast(Any, OmegaConf.to_container(OmegaConf.load(path))), prefix):
            found.setdefault(name, []).append(value)
    return found


def plain(config: DictConfig) -> dict[str, Any]:
    container = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    for name in SECTIONS:
        if not isinstance(OmegaConf.select(config, name), DictConfig):
            raise ValueError(
                f"{name} is a section; set its keys, as {name}.KEY=VALUE (see --help)."
            )
    return cast(dict[str, Any], container)


def explain(error: Exception) -> str:
    """The cause and the remedy from one of Hydra's long messages."""
    message = str(error).split("Config search path")[0].split("See https")[0].split("full_key")[0]
    if "token" in message or "input '" in message or "LexerNoViableAlt" in message:
        message += """. Quote a value that holds =, commas, spaces or accents: "key='a,b'"."""
    return message


def compose(overrides: list[str], config_dir: str | None = None) -> dict[str, Any]:
    """The config that `overrides` give, outside a Hydra job."""
    if config_dir is not None:
        overrides = [*overrides, f"hydra.searchpath=['file://{user_path(config_dir).resolve()}']"]
    try:
        with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
            return plain(hydra.compose("config", overrides))
    except CONFIG_ERRORS as error:
        raise ValueError(explain(error)) from error


def _job(command: str, argv: list[str], config: DictConfig) -> None:
    sys.argv = argv  # Lightning starts the other ranks from it
    job = HydraConfig.get()
    sweep = job.mode == RunMode.MULTIRUN
    try:
        settings = plain(config)
        typed = (a for a in job.overrides.task if not a.startswith(("output_dir=", "resume=")))
        settings["arguments"] = " ".join(typed)  # sorts first in TensorBoard's HParams tab
        if sweep:
            settings["output_dir"] = job.runtime.output_dir
        with loading_torch():
            module = importlib.import_module(f"unfolded_uamp.cli.{command}")
        module.main(settings, sweep)
    except (ValueError, OSError, *CONFIG_ERRORS) as error:
        if sweep:  # the launcher reports it, perhaps from another machine
            raise
        fail(explain(error) if isinstance(error, CONFIG_ERRORS) else error)


def main(command: str, arguments: list[str]) -> None:
    argv = sys.argv
    job = functools.partial(_job, command, argv)

    @hydra.main(config_path=str(CONF), config_name="config", version_base="1.3")
    def task(config: DictConfig) -> None:
        job(config)

    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises its errors instead of printing them
    sys.argv = [f"unfolded-uamp {command}", *arguments]
    try:
        task()
    except CONFIG_ERRORS as error:
        fail(explain(error))
    finally:
        sys.argv = argv
