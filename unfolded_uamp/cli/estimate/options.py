"""The flags of `estimate`. Nothing here loads torch."""

import argparse
import itertools
import json
import os
import re
from typing import Any

from unfolded_uamp.cli.options import Parser, add_output_options
from unfolded_uamp.files.atomic import user_path
from unfolded_uamp.files.captures.codes import parse_states
from unfolded_uamp.files.limits import DEFAULT_LIMIT_MB
from unfolded_uamp.version import __version__


def _panels(text: str) -> list[tuple[int, int]]:
    panels = re.split(r"\s*[,+;]\s*", text) if text.lower().count("x") > 1 else [text]
    found = [re.fullmatch(r"\s*(\d+)[xX, ]+(\d+)\s*", panel) for panel in panels]
    if not all(found):
        raise ValueError(
            f"--surface takes rows and columns, such as 8x8, or 8x8,4x16 for panels; not {text}."
        )
    return [(int(sides[1]), int(sides[2])) for sides in found if sides]


def _gathered(
    arguments: list[str], flag: str, pattern: str, most: int, gap: str = ","
) -> list[str]:
    """With the words after `flag` that match `pattern` bound to it, so that no FILE is taken."""
    if flag not in arguments:
        return arguments
    at = arguments.index(flag)

    def is_value(word: str) -> bool:
        return bool(re.fullmatch(pattern, word)) and not os.path.exists(word)

    words = [*itertools.takewhile(is_value, arguments[at + 1 : at + 1 + most])]
    if not words and flag != "--calibrate":
        return arguments
    return [*arguments[:at], f"{flag}={gap.join(words)}", *arguments[at + 1 + len(words) :]]


def _option(text: str) -> tuple[str, Any]:
    name, _, value = text.partition("=")
    try:
        return name, json.loads(value.lower())
    except ValueError:
        return name, value


def parse_estimate(arguments: list[str]) -> argparse.Namespace:
    parser = Parser(
        prog="unfolded-uamp estimate",
        description="Estimate G and H from the received pilots Y and the phase matrix Phi.",
        epilog="example: unfolded-uamp estimate capture.mat -o channels.mat",
        allow_abbrev=False,  # a later flag must not change what a short form means
    )
    parser.add_argument(
        "files",
        nargs="+",
        type=user_path,
        metavar="FILE",
        help="a .mat, .npz, .h5 or .pt with Y and Phi, or a .csv log of patterns and power",
    )
    parser.add_argument("--version", action="version", version=f"unfolded-uamp {__version__}")

    add = parser.add_argument_group("input").add_argument
    add(
        "--phi",
        type=user_path,
        metavar="FILE",
        help="Phi from a file of its own, also .npy or .csv",
    )
    add(
        "--pilots",
        type=user_path,
        metavar="FILE",
        help="the pilots X (K x T, or L x K x T) from a file of their own",
    )
    add(
        "--y-name",
        metavar="NAME",
        help="the variable that holds Y, such as rx.blocks; in a log, a column",
    )
    add("--phi-name", metavar="NAME", help="the variable that holds Phi")
    add("--pilots-name", metavar="NAME", help="the variable that holds X; none ignores X")
    add(
        "--layout",
        help="python (Y as [trials x] L x M x K, Phi as L x N), matlab (M x K x L [x trials], "
        "N x L), or the axes in letters, such as MKL,LN. Subcarriers F and shared captures S "
        "come as [trials x] S x F x L x M x K, or as M x K x L x F x S [x trials]. I is an axis "
        "of real and imaginary parts, and NN the rows and columns of a pattern",
    )
    add(
        "--phi-units",
        choices=("complex", "radians", "degrees"),
        default="complex",
        help="whether Phi holds reflection coefficients (the default) or angles",
    )
    add(
        "--states",
        metavar="VALUES",
        help="Phi holds switch codes: what 0, 1, ... stand for, such as 1,-1, or 1=1,2=-1; "
        "in --phi-units",
    )
    add(
        "--max-size-mb",
        type=float,
        metavar="MB",
        help=f"the most data that a file may declare (default {DEFAULT_LIMIT_MB}; checkpoints 256)",
    )

    add = parser.add_argument_group("link").add_argument
    add(
        "--surface",
        metavar="ROWSxCOLUMNS",
        help="the surface's shape, to use that paths are few: 8x8, or 8x8,4x16 for panels; "
        "none ignores that of Phi's pictures",
    )
    add(
        "--subcarriers",
        metavar="NAME|FILE",
        help="the variable or file with the offsets from the carrier in Hz, for Y's axis F",
    )
    add("--carrier", type=float, metavar="HZ", help="such as 28e9, to model beam squint")
    add(
        "--direct-link",
        action=argparse.BooleanOptionalAction,
        help="estimate a direct link too (the default for a log)",
    )
    add(
        "--shared-g",
        "--shared-G",
        action=argparse.BooleanOptionalAction,
        help="G holds still over the captures along Y's axis S",
    )
    add(
        "--known-g",
        "--known-G",
        type=user_path,
        metavar="FILE",
        help="an earlier output: keep its G",
    )

    add = parser.add_argument_group("sounding and hardware").add_argument
    add(
        "--combiner",
        metavar="NAME|FILE",
        help="W as R x M or L x R x M, where Y has R chains behind M antennas",
    )
    add(
        "--observed",
        metavar="NAME|FILE",
        help="1 where Y was observed, and 0 elsewhere; a NaN in Y needs no flag",
    )
    add("--power-only", action="store_true", help="Y is received power; a log needs no flag")
    add(
        "--power-units",
        type=str.lower,
        choices=("linear", "dbm", "db"),
        help="the default is linear, and for a log what its header says, or dBm",
    )
    add(
        "--calibrate",
        nargs="?",
        const="",
        metavar="WORDS",
        help="learn the hardware's faults, or only some of slots,timing,noise,states,elements",
    )
    add(
        "--hardware",
        type=user_path,
        metavar="FILE",
        help="an earlier output of --calibrate: keep its states and elements",
    )

    add = parser.add_argument_group("method").add_argument
    add(
        "--method",
        default="unfolded",
        help="unfolded (default), block-uamp, uamp, als, vamp, ls, krf",
    )
    add("--checkpoint", metavar="FILE", help="trained weights in place of the shipped ones")
    add("--iterations", type=int, help="the most iterations to run")
    add("--tolerance", type=float, help="stop below this squared relative change; 0 never stops")
    add(
        "--initial-h",
        "--initial-H",
        type=user_path,
        metavar="FILE",
        help="start from this H (N x K)",
    )
    add(
        "--option",
        type=_option,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="a setting of the method, such as start=random for als",
    )

    group = parser.add_argument_group("output")
    add_output_options(group, required=False)
    group.add_argument(
        "--output-dir",
        type=user_path,
        metavar="DIR",
        help="write each result under its input's name",
    )
    group.add_argument(
        "--predict",
        type=user_path,
        metavar="FILE",
        help="also write the channel for these configurations, which are stored as Phi is",
    )
    group.add_argument("--json", action="store_true", help="print the report as JSON")
    group.add_argument(
        "--plot",
        type=user_path,
        nargs="?",
        const=True,
        metavar="FILE",
        help="draw the first trial's channel, its hardware, or predicted against measured power, "
        "as .png or .pdf (default: beside the output)",
    )
    arguments = _gathered(arguments, "--surface", r"\d+", 2, "x")
    arguments = _gathered(arguments, "--surface", r"\d+[xX]\d+", len(arguments))
    arguments = _gathered(arguments, "--states", r"-[^-].*,.*", 1)  # else taken for a flag
    arguments = _gathered(arguments, "--calibrate", r"[A-Za-z, ]+", len(arguments))
    args = parser.parse_intermixed_args(arguments)
    args.uses_pictures = args.surface is None
    args.surface = [] if args.surface in (None, "none") else _panels(args.surface)
    if args.calibrate is not None:
        args.calibrate = tuple(args.calibrate.lower().replace(",", " ").split()) or True
    args.states = None if args.states is None else parse_states(args.states)
    return args
