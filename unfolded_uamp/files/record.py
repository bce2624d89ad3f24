"""What a run leaves beside its results: its resolved config and the versions that it ran on."""

import hashlib
import json
import platform
from collections.abc import Iterator, Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

import yaml

from unfolded_uamp.files.atomic import write_text
from unfolded_uamp.files.checkpoint import locate
from unfolded_uamp.files.limits import FileError, reading
from unfolded_uamp.version import __version__

PACKAGES = ("torch", "numpy", "lightning", "hydra-core", "tensorboard", "scipy", "matplotlib")
CONFIG, DIGESTS = "config.yaml", "sha256"
FILE_KEYS = ("path", "phi_file", "checkpoint")
FOLDER_FILES = ("Info_*.txt", "*.npz")
"""What a channel model reads in a folder."""
Defaults = Mapping[str, list[Any]]
"""For each dotted name, the values that the shipped configs start from."""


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


def file_digests(config: Any) -> dict[str, str]:
    """A digest of each file or folder that a setting names, at any depth."""
    digests: dict[str, str] = {}
    for key, value in config.items() if isinstance(config, Mapping) else enumerate(config):
        if isinstance(value, Mapping | list):
            digests |= file_digests(value)
        elif key in FILE_KEYS and value is not None and (path := locate(str(value))).exists():
            digest = hashlib.sha256()
            listed = (p for suffix in FOLDER_FILES for p in path.glob(suffix))
            for part in sorted(listed) if path.is_dir() else [path]:
                with part.open("rb") as file:
                    digest.update(hashlib.file_digest(file, "sha256").digest())
            digests[f"{key}={value}"] = digest.hexdigest()
    return digests


def read_record(folder: Path) -> dict[str, Any] | None:
    if not (path := folder / CONFIG).exists():
        return None
    with reading(path, "the record of a run"):
        record = yaml.safe_load(path.read_text(encoding="utf-8"))
    if not isinstance(record, dict) or "system" not in record:
        raise FileError(f"{path} is not the record of a run; choose another output_dir.")
    return record


def check_same_run(
    old: Mapping[str, Any], new: Mapping[str, Any], free: tuple[str, ...], defaults: Defaults
) -> None:
    """Refuse to resume under other settings, but for the keys and sections in `free`.

    A setting that the earlier run did not record may be one that a later release added. The run
    then had its default.
    """
    remedy = "repeat its settings, or choose another output_dir."
    before, now = (dict(flatten({k: v for k, v in c.items() if k != DIGESTS})) for c in (old, new))
    for name in [*before, *now]:
        if f"{name}.".startswith(tuple(f"{key}." for key in free)):
            continue
        had, has = before.get(name), now.get(name)
        if name in before and any(other.startswith(f"{name}.") for other in now):
            has = "a section"
        if had != has and (name in before or has not in defaults.get(name, ())):
            had, has = ("null" if value is None else value for value in (had, has))
            raise ValueError(f"The run to resume had {name}={had}, not {has}; {remedy}")
    for name, digest in old.get(DIGESTS, {}).items():
        if new.get(DIGESTS, {}).get(name, digest) != digest:
            raise ValueError(
                f"The file behind {name} has changed since the run to resume; restore it, or "
                "choose another output_dir."
            )
