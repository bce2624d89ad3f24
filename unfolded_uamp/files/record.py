"""What a run leaves beside its results: its resolved config and the versions that it ran on."""

import json
import platform
from collections.abc import Iterator, Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

import yaml

from unfolded_uamp.files.atomic import write_text
from unfolded_uamp.version import __version__

PACKAGES = ("torch", "numpy", "lightning", "hydra-core", "tensorboard", "scipy", "matplotlib")
CONFIG = "config.yaml"


def write_record(folder: Path, config: Mapping[str, Any]) -> None:
    versions = {"python": platform.python_version(), "unfolded-uamp": __version__}
    versions |= {name: metadata.version(name) for name in PACKAGES}
    write_text(folder / CONFIG, yaml.safe_dump(dict(config), sort_keys=False, allow_unicode=True))
    write_text(folder / "versions.json", json.dumps(versions, indent=2) + "\n")


def flatten(config: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each setting under its dotted name."""
    for key, value in config.items():
        if isinstance(value, Mapping):
            yield from flatten(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def check_same_run(old: Mapping[str, Any], new: Mapping[str, Any], free: tuple[str, ...]) -> None:
    """Refuse to resume under other settings, but for those whose names start as in `free`.

    A setting that the earlier run did not record is one that a later release added.
    """
    now = dict(flatten(new))
    for name, value in flatten(old):
        if not name.startswith(free) and now.get(name) != value:
            raise ValueError(
                f"The run to resume had {name}={value}, not {now.get(name)}; "
                "repeat its settings, or choose another output_dir."
            )
