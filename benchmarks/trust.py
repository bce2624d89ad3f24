"""The expected error and the warnings against the truth, on seeded random systems."""

import argparse
import csv
import multiprocessing
import statistics
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch
from matplotlib.figure import Figure

import unfolded_uamp as uu
from benchmarks.measure import print_table
from benchmarks.systems import random_system
from unfolded_uamp.api.diagnosis import POOR_NMSE
from unfolded_uamp.system.metrics import cascaded_nmse, decibels
from unfolded_uamp.system.simulation import SPLITS, Draw, generator

USELESS_DB, GOOD_DB, TOO_HOPEFUL_DB, BEHIND_DB = -3, -10, 6, 0.7


class Trial(NamedTuple):
    number: int
    system: str
    surface: bool
    one_view: bool
    """Whether it has one user or one antenna."""
    true_db: float
    expected_db: float
    als_db: float
    warning: str

    @property
    def misleads(self) -> bool:
        return not self.true_db <= min(USELESS_DB, self.expected_db + TOO_HOPEFUL_DB)


def _error_db(result: uu.Estimate, draw: Draw) -> float:
    return decibels(float(cascaded_nmse(result.G.mT, result.H, draw.G.mT, draw.H)))


def run(seed: int, split: str, surface_share: float, number: int) -> Trial:
    torch.set_num_threads(1)
    rng = generator(seed, split, number)
    system = random_system(rng)
    draw, surface = system.draw(rng, split=split), rng.random() < surface_share
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", uu.EstimationWarning)
        result = uu.estimate(draw.Y, draw.Phi, surface=draw.surface if surface else None)
        said = " ".join(str(warning.message) for warning in caught)
        als = uu.estimate(draw.Y, draw.Phi, method="als")
    sizes = " ".join(f"{name}={getattr(system, name)}" for name in "NMKL")
    name = f"{sizes} {system.phases} {type(system.channel).__name__} {system.snr_db:.0f} dB"
    errors = _error_db(result, draw), decibels(float(result.expected_nmse)), _error_db(als, draw)
    return Trial(number, name, surface, 1 in (system.M, system.K), *errors, said)


def _share(trials: list[Trial], holds: Callable[[Trial], object]) -> str:
    count = sum(bool(holds(trial)) for trial in trials)
    return f"{count / len(trials):.2%} ({count} of {len(trials)})" if trials else "–"


def figures(trials: list[Trial]) -> list[object]:
    quiet = [trial for trial in trials if not trial.warning]
    gaps = [abs(trial.true_db - trial.expected_db) for trial in quiet]
    return [
        len(trials),
        _share(quiet, lambda trial: trial.misleads),
        f"{statistics.median(gaps):.2f}" if gaps else "–",
        _share([trial for trial in trials if trial.true_db < GOOD_DB], lambda trial: trial.warning),
        _share(
            [trial for trial in trials if trial.als_db < USELESS_DB],
            lambda trial: not trial.true_db <= trial.als_db + BEHIND_DB,
        ),
    ]


def plot(trials: list[Trial], path: Path) -> None:
    figure = Figure(figsize=(5.2, 5), layout="constrained")
    axes, ends = figure.subplots(), (-50, 5)
    kinds = ((False, "No warning", "#0072B2", "."), (True, "Warned", "#D55E00", "x"))
    for warned, label, colour, marker in kinds:
        points = [(t.expected_db, t.true_db) for t in trials if bool(t.warning) == warned]
        if points:
            axes.plot(*zip(*points, strict=True), marker, color=colour, ms=3, mew=0.6, label=label)
    axes.plot(ends, ends, color="black", lw=0.8, label="As expected")
    worse = [end + TOO_HOPEFUL_DB for end in ends]
    axes.plot(ends, worse, color="black", lw=0.8, ls="--", label=f"{TOO_HOPEFUL_DB} dB worse")
    axes.axvline(decibels(POOR_NMSE), color="grey", lw=0.8, ls=":", label="Warning level")
    axes.set(xlim=ends, ylim=ends, xlabel="Expected NMSE (dB)", ylabel="True NMSE (dB)")
    axes.set_title(f"{len(trials)} random systems")
    axes.legend(loc="upper left")
    figure.savefig(path, dpi=130)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=2)
    parser.add_argument("--split", choices=SPLITS, default="test")
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--surface-share", type=float, default=0.5)
    parser.add_argument("--output", type=Path, default=Path("runs/trust"))
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)

    one = partial(run, options.seed, options.split, options.surface_share)
    trials = []
    with (
        multiprocessing.get_context("spawn").Pool(options.processes) as pool,
        (options.output / "trials.csv").open("w", 1, newline="") as file,
    ):
        table = csv.writer(file)
        table.writerow(Trial._fields)
        for trial in pool.imap(one, range(options.count)):
            table.writerow(trial)
            trials.append(trial)

    groups = {"All": trials, "Without `surface`": [t for t in trials if not t.surface]}
    groups["With `surface`"] = [t for t in trials if t.surface]
    groups["M and K above 1"] = [t for t in trials if not t.one_view]
    groups["M or K is 1"] = [t for t in trials if t.one_view]
    print_table(
        f"Seed {options.seed} of the {options.split} split.",
        ["Systems", "Count", "Misleading", "Median gap (dB)", "Good, yet warned", "Behind ALS"],
        [["Target", 2000, "0.5%", 1.5, "3%", "0.5%"]]
        + [[name, *figures(group)] for name, group in groups.items()],
    )
    plot(trials, options.output / "trust.png")
    print(f"\nWrote trials.csv and trust.png to {options.output}.")


if __name__ == "__main__":
    main()
