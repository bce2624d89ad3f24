"""From a capture file to a channel file and a report."""

import argparse
import json
import sys
import warnings
from pathlib import Path

import numpy as np
from tqdm import tqdm

from unfolded_uamp.api.diagnosis import EstimationWarning
from unfolded_uamp.api.estimator import Estimator
from unfolded_uamp.api.networks import load
from unfolded_uamp.api.result import Estimate
from unfolded_uamp.cli.report import describe, summarise
from unfolded_uamp.files.capture import Capture, Request, read_capture
from unfolded_uamp.files.checkpoint import LIMIT_MB
from unfolded_uamp.files.companions import read_matrix
from unfolded_uamp.files.limits import DEFAULT_LIMIT_MB, FileError
from unfolded_uamp.files.output import check_target, write_arrays

FLAGS = ("converged", "diverged", "past_trained_depth", "used_prior")


def _check_targets(args: argparse.Namespace) -> None:
    inputs = [args.file, args.phi, args.pilots, args.initial_h, args.checkpoint]
    if args.output is not None:
        if args.output.resolve() in [Path(path).resolve() for path in inputs if path]:
            raise FileError(f"{args.output} is an input, which would be lost; choose another name.")
        check_target(args.output, args.force)
    if args.plot is not None:
        check_target(args.plot, args.force, (".png", ".pdf"))


def _run(args: argparse.Namespace, capture: Capture, limit_mb: float) -> Estimate:
    network = initial_H = None
    if args.checkpoint is not None:
        network = load(args.checkpoint, max_size_mb=args.max_size_mb or LIMIT_MB)
    if args.initial_h is not None:
        initial_H = read_matrix(args.initial_h, ("initial_H", "H"), None, "the name H", limit_mb)
    estimator = Estimator(
        capture.Phi,
        method=args.method,
        checkpoint=network,
        pilots=capture.X,
        surface=args.surface,
        direct_link=args.direct_link,
        iterations=args.iterations,
        tolerance=args.tolerance,
        options=dict(args.option),
    )
    trials = int(np.prod(capture.Y.shape[:-3]))
    with tqdm(total=trials, unit="capture", delay=2, disable=trials == 1, leave=False) as bar:
        return estimator(capture.Y, initial_H=initial_H, progress=bar.update)


def _write(args: argparse.Namespace, result: Estimate) -> None:
    described = {"G": (result.G, "BMN"), "H": (result.H, "BNK")}
    described["noise_variance"] = (result.noise_variance, "B")
    described["iterations"] = (result.iterations.astype(float), "B")  # as MATLAB counts
    described |= {name: (getattr(result, name), "B") for name in FLAGS}
    if result.direct is not None:
        described["direct"] = (result.direct, "BMK")
    if args.method == "ls":
        described["cascaded"] = (result.cascaded(), "BNMK")
    write_arrays(args.output, described, args.output_layout, result.G.ndim > 2)


def estimate_file(args: argparse.Namespace) -> None:
    _check_targets(args)
    limit_mb = DEFAULT_LIMIT_MB if args.max_size_mb is None else args.max_size_mb
    capture = read_capture(
        Request(
            path=args.file,
            phi_file=args.phi,
            pilots_file=args.pilots,
            y_name=args.y_name,
            phi_name=args.phi_name,
            pilots_name=args.pilots_name,
            layout=args.layout,
            phi_units=args.phi_units,
            max_size_mb=limit_mb,
        )
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", EstimationWarning)
        result = _run(args, capture, limit_mb)
    doubts = capture.notes + [str(w.message) for w in caught if w.category is EstimationWarning]
    report = summarise(capture, result, args.method)
    if report.pop("fits_nothing"):
        doubts.append(
            "The estimate explains under half of Y. Unless the SNR really is below 0 dB, check "
            "--layout (a square Phi may be transposed), --phi-units and --direct-link."
        )
    for doubt in doubts:
        print(f"warning: {doubt}", file=sys.stderr)

    written = {}
    if args.output is not None:
        _write(args, result)
        written["output"] = str(args.output)
    if args.plot is not None:
        from unfolded_uamp.evaluation.picture import draw_channels

        first = (0,) * (result.G.ndim - 2)
        channels = {"Estimate": (result.G[first], result.H[first])}
        if capture.truth is not None:
            channels["Truth"] = (capture.truth[0][first], capture.truth[1][first])
        draw_channels(channels, args.surface, args.plot)
        written["plot"] = str(args.plot)
    last = args.output_layout == "matlab"
    report["output_axes"] = "G as M x N x trials" if last else "G as trials x M x N"
    report |= {"warnings": doubts, "written": written}
    print(json.dumps(report, indent=2, allow_nan=False) if args.json else describe(report))
