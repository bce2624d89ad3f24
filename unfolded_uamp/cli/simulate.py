"""`unfolded-uamp simulate`."""

import argparse
import json
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

from unfolded_uamp.cli.options import Parser, add_output_options

if TYPE_CHECKING:
    from unfolded_uamp.system.simulation import Draw, System

MILLIWATTS = 1e-7
"""What one element gives in a log, so that its levels look like a receiver's."""


def _parser() -> argparse.ArgumentParser:
    parser = Parser(
        prog="unfolded-uamp simulate",
        description="Write seeded captures that share one Phi, with their true channels.",
        epilog="example: unfolded-uamp simulate -o capture.mat --trials 10 system.N=64 "
        "system.L=32 system.snr_db=10 channel=geometric seed=1",
    )
    parser.add_argument(
        "overrides",
        nargs="*",
        metavar="KEY=VALUE",
        help="seed, channel, experiment, or system.N, .M, .K, .L, .phases, .bits, .snr_db, "
        ".direct_db, .surface, .F (subcarriers), .bandwidth_hz, .carrier_hz, "
        ".S (captures that share G), .faults.KEY, .sounding.KEY",
    )
    add_output_options(parser, required=True)
    parser.add_argument("--trials", type=int, help="how many (default: one, without a trial axis)")
    parser.add_argument("--pilot-length", type=int, metavar="T", help="write raw blocks, and X")
    parser.add_argument("--config-dir", metavar="DIR", help="a config folder of your own")
    return parser


def _variables(draw: "Draw", has_trials: bool) -> dict[str, tuple[Any, str]]:
    """Each with its axes. What is not observed is NaN."""
    described: dict[str, tuple[Any, str]] = {
        "Phi": (draw.Phi.numpy(), "LN"),
        "noise_variance": (draw.noise_variance, ""),
    }
    if draw.band is not None:
        described["subcarriers"] = (draw.band.offsets_hz, "F")
        described["carrier"] = (draw.band.carrier_hz, "")
    for name, flag in (("shared_G", draw.is_sequence), ("power_only", draw.power_only)):
        if flag:
            described[name] = (True, "")
    for name, matrix, axes in (("X", draw.pilots, "LKT"), ("combiner", draw.combiner, "LRM")):
        if matrix is not None:
            described[name] = (matrix.numpy(), axes[-matrix.ndim :])

    S, F = "S" * draw.is_sequence, "F" * (draw.band is not None)
    Y = draw.Y if draw.observed is None else draw.Y.masked_fill(~draw.observed, math.nan)
    batched = {"Y": (Y, S + F + "LMK"), "G": (draw.G, S + F + "MN"), "H": (draw.H, S + F + "NK")}
    if draw.direct is not None:
        batched["direct"] = (draw.direct, S + F + "MK")
    if draw.slots is not None:
        for name in ("gain", "delay", "noise"):
            batched[f"true_slot_{name}"] = (getattr(draw.slots, name), S + "L")
    if draw.real_surface is not None:
        batched["true_coefficients"] = (draw.real_surface.real(draw.Phi), F + "LN")
    for name, (tensor, axes) in batched.items():
        described[name] = ((tensor if has_trials else tensor[0]).numpy(), "B" + axes)
    return described


def _write_log(target: Path, system: "System", rng: Any, has_flags: bool) -> None:
    """As a lab would keep it: each configuration's codes, and its power in dBm."""
    from unfolded_uamp.files.captures.power_log import write_log

    if has_flags or (system.M, system.K, system.F, system.S) != (1, 1, None, None):
        raise ValueError(
            "A .csv log has one power for each configuration: set system.M=1 system.K=1, and leave "
            "out system.F, system.S, --trials and --pilot-length."
        )
    draw = system.draw(rng)
    if draw.pilots is not None or draw.combiner is not None:
        raise ValueError("A .csv log has no pilots and no combiner; write a .mat or .npz for them.")
    power = draw.Y if draw.power_only else draw.Y.abs().square()
    if draw.observed is not None:
        power = power.masked_fill(~draw.observed, math.nan)
    write_log(target, draw.Phi.numpy(), MILLIWATTS * power.double().numpy().ravel())
    print(f"Wrote {target}")


def main(arguments: list[str]) -> None:
    args = _parser().parse_intermixed_args(arguments)

    import torch

    from unfolded_uamp.cli import build
    from unfolded_uamp.cli.configured import compose
    from unfolded_uamp.files.output import SUFFIXES, TABLE, check_size, check_target, write_arrays
    from unfolded_uamp.system.limits import check_limit
    from unfolded_uamp.system.simulation import generator, spread
    from unfolded_uamp.system.validation import check_count

    target, has_trials = Path(args.output), args.trials is not None
    check_target(target, args.force, (*SUFFIXES, TABLE))
    check_count("--trials", args.trials if has_trials else 1)
    config = compose(args.overrides, args.config_dir)
    rng = generator(config["seed"], "test")
    system, trials = build.system(config), args.trials or 1
    if target.suffix.lower() == TABLE:
        _write_log(target, system, rng, has_trials or args.pilot_length is not None)
        return
    captures, T = trials * (system.S or 1) * (system.F or 1), system.sounding.symbols(system.K)
    if args.pilot_length is not None:
        if not system.is_ideal:
            raise ValueError(
                "With faults or a sounding, give system.sounding.pilots=orthogonal and "
                "system.sounding.T in place of --pilot-length."
            )
        check_limit("T", T := args.pilot_length, "--pilot-length")
        check_limit("draw", captures * system.L * system.M * T, "The size")
    entries = max(system.L * system.M * T, system.N * max(system.M, system.K))
    if system.faults.in_surface:
        entries = max(entries, system.L * system.N)
        check_limit("draw", captures * system.L * system.N, "The size")
    check_size(target, captures * entries * torch.complex128.itemsize)
    draw = system.draw(rng, trials, dtype=torch.complex128)
    if args.pilot_length is not None:
        Y, X = spread(draw, args.pilot_length, rng)
        draw = draw._replace(Y=Y, pilots=X)

    described = _variables(draw, has_trials)
    settings = {key: config[key] for key in ("seed", "system", "channel")}
    described["settings"] = (json.dumps(settings), "")
    write_arrays(target, described, args.output_layout, has_trials)
    print(f"Wrote {target}")
