"""Every command reports a failure in one line, with a non-zero status."""

import sys
from typing import NoReturn


def one_line(message: object) -> str:
    return " ".join(str(message).split())


def fail(message: object, status: int = 1) -> NoReturn:
    print(f"error: {one_line(message)}", file=sys.stderr)
    raise SystemExit(status)
