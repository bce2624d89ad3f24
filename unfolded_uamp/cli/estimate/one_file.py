"""From a capture file to a channel file and a report."""

import argparse
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from unfolded_uamp.api.diagnosis import EstimationWarning
from unfolded_uamp.api.estimator import Estimator
from unfolded_uamp.api.hardware import Hardware, accept_parts
from unfolded_uamp.api.networks import choose, load
from unfolded_uamp.api.result import Estimate
from unfolded_uamp.cli.estimate.findings import findings
from unfolded_uamp.cli.estimate.mixed_axes import mixed_axes
from unfolded_uamp.cli.estimate.power import Best, best_configuration, held_out, level_db
from unfolded_uamp.cli.estimate.report import summarise, summarise_best
from unfolded_uamp.cli.estimate.targets import Job
from unfolded_uamp.cli.estimate.variables import check_room, variables
from unfolded_uamp.files.atomic import write_text
from unfolded_uamp.files.captures.capture import Capture, read_capture, read_patterns
from unfolded_uamp.files.captures.pilots import check_pilots
from unfolded_uamp.files.captures.power_log import read_power_log
from unfolded_uamp.files.captures.request import Request
from unfolded_uamp.files.checkpoint import LIMIT_MB
from unfolded_uamp.files.companions import read_known_g, read_matrix
from unfolded_uamp.files.container import is_table
from unfolded_uamp.files.hardware import read_surface
from unfolded_uamp.files.limits import DEFAULT_LIMIT_MB, FileError
from unfolded_uamp.files.output import TABLE, write_arrays
from unfolded_uamp.files.variables import ONLY
from unfolded_uamp.solver.solve import OWN_METHODS
from unfolded_uamp.system.geometry import Grid

TRUSTED_NMSE = 0.5
"""An estimate that expects a larger error says too little about the noise to judge the pilots."""
ORTHOGONAL = 1.01
"""The condition number of pilots that are orthogonal but for their rounding."""


class FileEstimator:
    """The command's settings. Files that share Φ, the pilots and the band share an `Estimator`."""

    def __init__(self, args: argparse.Namespace) -> None:
        self.args = args
        self.limit = DEFAULT_LIMIT_MB if args.max_size_mb is None else args.max_size_mb
        self.network = self.initial_H = None
        if args.checkpoint is not None:
            self.network = load(args.checkpoint, max_size_mb=args.max_size_mb or LIMIT_MB)
        may_have_surface = args.uses_pictures and getattr(self.network, "needs_surface", False)
        choose(args.method, self.network, bool(args.surface or may_have_surface), dict(args.option))
        if args.initial_h is not None:
            names = ("initial_H", "H")
            self.initial_H = read_matrix(args.initial_h, names, None, "the name H", self.limit)
        accept_parts(args.calibrate, None, power_only=False)
        self.last: tuple[tuple[Any, ...], Estimator] | None = None

    def _read(self, path: Path) -> Capture:
        args = self.args
        request = Request(
            path=path,
            phi_file=args.phi,
            pilots_file=args.pilots,
            y_name=args.y_name,
            phi_name=args.phi_name,
            pilots_name=args.pilots_name,
            layout=args.layout,
            phi_units=args.phi_units,
            max_size_mb=self.limit,
            subcarriers=args.subcarriers,
            carrier=args.carrier,
            is_sequence=bool(args.shared_g),
            states=args.states,
            combiner=args.combiner,
            observed=args.observed,
            power_only=args.power_only or args.power_units is not None,
            power_units={"dbm": "db"}.get(args.power_units, args.power_units),
        )
        is_log = args.y_name != ONLY and is_table(path, self.limit)
        return read_power_log(request) if is_log else read_capture(request)

    def _shares_g(self, capture: Capture) -> bool:
        if self.args.shared_g is None:  # a sequence that `simulate` wrote says so itself
            return "S" in capture.outer and self.args.known_g is None
        return bool(self.args.shared_g)

    def _panels(self, capture: Capture) -> list[Grid]:
        """The flag's, or else that of Φ's pictures, if the other flags leave a use for it."""
        args = self.args
        has_prior = args.method in OWN_METHODS and getattr(self.network, "needs_surface", True)
        if capture.picture and args.uses_pictures and has_prior and self.initial_H is None:
            return [capture.picture]
        return args.surface

    def _link(self, capture: Capture) -> dict[str, Any]:
        """The arguments of `Estimator` that can differ from file to file."""
        panels, direct_link = self._panels(capture), self.args.direct_link
        return {
            "Phi": capture.Phi,
            "pilots": capture.X,
            "combiner": capture.combiner,
            "observed": capture.observed,
            "power_only": capture.power_units is not None,
            "surface": panels[0] if len(panels) == 1 else panels or None,
            "subcarriers": capture.subcarriers,
            "carrier": capture.carrier,
            "shared_G": self._shares_g(capture),
            # A surface on a bench also reflects in ways that no configuration changes.
            "direct_link": capture.log is not None if direct_link is None else direct_link,
        }

    def _hardware(self, capture: Capture) -> Hardware | None:
        if self.args.hardware is None:
            return None
        L, R = capture.Y.shape[-3:-1]
        return Hardware(
            slot_gain=np.ones(L, complex),
            slot_delay=np.zeros(L),
            slot_noise=np.ones(L),
            noise_covariance=np.eye(R, dtype=complex),
            **read_surface(self.args.hardware, capture.subcarriers, capture.batch, self.limit),
        )

    def _estimator(self, capture: Capture) -> Estimator:
        args = self.args
        link, known = self._link(capture), (capture.batch, capture.reading.trials_last)
        key = (*link.values(), *(known if args.known_g or args.hardware else ()))
        if self.last is None or not all(map(np.array_equal, key, self.last[0])):
            known_G = args.known_g and read_known_g(
                args.known_g, capture.subcarriers, *known, self.limit
            )
            estimator = Estimator(
                **link,
                method=args.method,
                checkpoint=self.network,
                known_G=known_G,
                calibrate=args.calibrate,
                hardware=self._hardware(capture),
                iterations=args.iterations,
                tolerance=args.tolerance,
                options=dict(args.option),
            )
            self.last = key, estimator
        return self.last[1]

    def _check_pilots(self, capture: Capture, result: Estimate) -> None:
        """They are judged by the noise within their span, which stray signal does not raise."""
        X = capture.X
        if X is None or X.ndim > 2 or len(X) >= X.shape[1]:
            return
        if np.linalg.cond(X) > ORTHOGONAL and capture.observed is None:
            # Such pilots are solved jointly, and all that they miss passes for noise.
            within = replace(capture, Y=capture.Y @ np.linalg.qr(X.conj().T).Q, X=None)
            with warnings.catch_warnings(action="ignore"):
                result = Estimator(**self._link(within))(within.Y)
        if np.mean(result.expected_nmse) < TRUSTED_NMSE:
            noise = float(np.mean(result.noise_variance, dtype=float))
            check_pilots(capture.sources["X"], X, capture.Y, noise)

    def _estimate(
        self, capture: Capture, share_done: Callable[[float], object]
    ) -> tuple[Estimate, list[str]]:
        """The result, and what to warn of."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", EstimationWarning)
            estimator = self._estimator(capture)
            result = estimator(capture.Y, initial_H=self.initial_H, share_done=share_done)
        if capture.guessed_pilots:
            self._check_pilots(capture, result)

        # Where the file suggests a likelier cause, the library's advice would lead away from it.
        doubts = [str(w.message) for w in caught if issubclass(w.category, EstimationWarning)]
        if capture.coding.looks_coded(capture.stored_phi):
            doubts = [doubt for doubt in doubts if "--phi-units" not in doubt]
        return result, capture.notes + (mixed_axes(capture, result, self._link(capture)) or doubts)

    def _write(
        self,
        path: Path,
        capture: Capture,
        result: Estimate,
        patterns: np.ndarray | None,
        best: Best | None,
    ) -> None:
        if path.suffix.lower() == TABLE:
            assert capture.log is not None and best is not None
            is_linear = capture.power_units == "linear"
            power = f"{best.power:.6g}" if is_linear else f"{level_db(best.power):.2f}"
            name = "predicted_power" + "_dbm" * (not is_linear)
            write_text(path, capture.log.as_text(best.codes, {name: power}))
            return
        described = variables(capture, result, self.args.method, patterns)
        if best is not None:
            described["best"] = (best.codes, "N")
        has_trials = result.G.ndim > len(capture.outer) + 2
        write_arrays(path, described, self.args.output_layout, has_trials)

    def _plot(self, path: Path, capture: Capture, result: Estimate) -> None:
        from unfolded_uamp.cli.estimate import pictures

        if capture.power_units is not None:
            pair = held_out(capture, lambda rest: self._estimator(rest)(rest.Y))
            pictures.draw_held_out(*pair, "dB" if capture.power_units == "linear" else "dBm", path)
        elif result.hardware is not None:
            pictures.draw_hardware(result.hardware, self._panels(capture), path)
        else:
            pictures.draw_channel(capture, result, self._panels(capture), path)

    def _report(self, capture: Capture, result: Estimate, best: Best | None) -> dict[str, Any]:
        args, link = self.args, self._link(capture)
        report = summarise(capture, result, args.method)
        files = {"G": args.known_g, "hardware": args.hardware}
        report["sources"] |= {part: str(path) for part, path in files.items() if path}
        lead = ["trials"] * (result.G.ndim > len(capture.outer) + 2 or not capture.outer)
        lead += capture.outer
        axes = ["M", "N", *lead[::-1]] if args.output_layout == "matlab" else [*lead, "M", "N"]
        learnt = accept_parts(args.calibrate, self._hardware(capture), link["power_only"])
        return report | {
            "surface": link["surface"],
            "shared_g": link["shared_G"],
            "direct_link": link["direct_link"],
            "calibrated": [p for p in learnt if p != "timing" or capture.subcarriers is not None],
            "hardware": result.hardware and findings(result.hardware, capture.subcarriers),
            "best": best and summarise_best(capture, best),
            "output_axes": f"G as {' x '.join(axes)}",
        }

    def __call__(self, job: Job, share_done: Callable[[float], object]) -> dict[str, Any]:
        """Estimate and write; return the report."""
        args, capture = self.args, self._read(job.source)
        patterns = args.predict and read_patterns(args.predict, capture, self.limit)
        if job.output is not None:
            if job.output.suffix.lower() == TABLE and capture.log is None:
                raise FileError(
                    f"{job.output} must end in one of .mat, .npz, .h5, .pt; only the best "
                    "configuration for a log of power is written as .csv."
                )
            check_room(job.output, capture, args.method, patterns)
        if job.plot is not None and capture.power_units and capture.Phi.ndim > 2:
            raise FileError("The plot of held-out power needs one Phi for all; leave out --plot.")
        result, doubts = self._estimate(capture, share_done)
        best = None if capture.log is None else best_configuration(capture, result)
        report, written = self._report(capture, result, best), {}
        if job.output is not None:
            self._write(job.output, capture, result, patterns, best)
            written["output"] = str(job.output)
        if job.plot is not None:
            self._plot(job.plot, capture, result)
            written["plot"] = str(job.plot)
        return report | {"warnings": doubts, "written": written}
