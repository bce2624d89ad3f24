"""The `unfolded-uamp` command. Nothing here loads torch, so `--help` answers at once."""

import argparse
import importlib
import io
import sys

from unfolded_uamp.cli.errors import fail
from unfolded_uamp.version import __version__

COMMANDS = {
    "estimate": "estimate the channels from a file of received pilots",
    "simulate": "write a seeded capture with its true channels",
    "train": "train a network (Hydra overrides)",
    "evaluate": "compare estimators with the bound (Hydra overrides)",
    "plot": "redraw an evaluation's plots from its results.csv",
}


def run(command: str, arguments: list[str]) -> None:
    try:
        if command in ("train", "evaluate"):
            importlib.import_module("unfolded_uamp.cli.configured").main(command, arguments)
        else:
            importlib.import_module(f"unfolded_uamp.cli.{command}").main(arguments)
    except (ValueError, OSError) as error:
        fail(error)
    except KeyboardInterrupt:
        fail("Interrupted.", 130)


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a terminal may lack the letters of a name
        sys.stdout.reconfigure(errors="backslashreplace")
    parser = argparse.ArgumentParser(
        prog="unfolded-uamp",
        description="Estimate the two channels of a RIS-aided MIMO link.",
        epilog="commands:\n" + "\n".join(f"  {name:10}{text}" for name, text in COMMANDS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    parser.add_argument("command", choices=COMMANDS, metavar="COMMAND", help="each has --help")
    run(parser.parse_args(sys.argv[1:2]).command, sys.argv[2:])
