"""Guards that every reader shares: a size limit, and one clear line for a damaged file."""

import errno
import math
import os
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

DEFAULT_LIMIT_MB = 4096
"""The most data that one file may declare: 2,000 captures of size 64 in single precision."""
HINT = "raise the limit with --max-size-mb (max_size_mb in Python and in configs)"


class FileError(ValueError):
    """A file cannot be used. The message names the file, the cause and the remedy."""


class Budget:
    """Counts the bytes that a file declares, before any of them is read."""

    def __init__(self, path: Path, limit_mb: float) -> None:
        if not (isinstance(limit_mb, int | float) and limit_mb > 0):
            raise ValueError(f"The size limit must be above 0 MB, not {limit_mb}.")
        self.path, self.limit_mb, self.declared = path, limit_mb, 0

    def fresh(self) -> "Budget":
        """The same limit, for memory that is given back."""
        return Budget(self.path, self.limit_mb)

    def spend(self, size: int) -> None:
        """What is refused is not counted, so that smaller variables can still be read."""
        if (declared := self.declared + size) > self.limit_mb * 2**20:
            raise FileError(
                f"{self.path} declares {min(declared, 2**80) / 2**20:,.1f} MB or more, over the "
                f"limit of {self.limit_mb:g} MB; if you trust it, {HINT}."
            )
        self.declared = declared

    def spend_array(self, shape: Iterable[int], itemsize: int) -> None:
        """Numbers are widened after reading, so a narrow one counts as 8 bytes."""
        self.spend(math.prod(abs(int(n)) for n in shape) * max(itemsize, 8))

    def spend_archive(self) -> None:
        with zipfile.ZipFile(self.path) as archive:
            self.spend(sum(member.file_size for member in archive.infolist()))


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into a `FileError`."""
    if not path.is_file():
        state = (
            "a folder" if path.is_dir() else "a pipe or a device" if path.exists() else "missing"
        )
        raise FileError(f"{path} is {state}; name {kind}.")
    if path.stat().st_size == 0:
        raise FileError(f"{path} is empty; save it again.")
    try:
        with np.errstate(all="ignore"):  # values that are not finite get an error of their own
            yield
    except FileError:
        raise
    except MemoryError as error:
        raise FileError(f"{path} does not fit into the free memory; split it.") from error
    except NotImplementedError as error:
        raise FileError(
            f"{path} uses what cannot be read here ({error}); save it plainly."
        ) from error
    except Exception as error:
        if isinstance(error, OSError) and error.errno not in (None, 0, errno.EINVAL):
            raise FileError(
                f"{path} cannot be read: {os.strerror(error.errno).lower()}."
            ) from error
        detail = (str(error).strip().splitlines() or [type(error).__name__])[0][:100]
        raise FileError(
            f"{path} is truncated, damaged or not {kind} ({detail}); save or copy it again."
        ) from error
