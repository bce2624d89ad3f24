"""A Monte Carlo run: point after point, each until its intervals are narrow enough."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from tqdm import tqdm

from unfolded_uamp.evaluation.plots import draw_plots
from unfolded_uamp.evaluation.ranks import Ranks
from unfolded_uamp.evaluation.results import (
    RESULTS,
    SETTINGS,
    Row,
    figures,
    read_results,
    table,
    write_results,
)
from unfolded_uamp.evaluation.statistics import Tally
from unfolded_uamp.evaluation.trial import Point, Trials
from unfolded_uamp.files.record import CONFIG, check_same_run, write_record
from unfolded_uamp.system.validation import check_count, check_number

ROUND = 10
"""Trials between two looks at the intervals. It is fixed, so that ranks do not change the table."""
FREE_ON_RESUME = ("output_dir", "threads", "max_size_mb", "evaluation.device")
DISPATCH_COST = 30_000
"""Python's share of a trial's time, in entries of the cascaded channel; for the time left."""


@dataclass(frozen=True)
class Evaluation:
    sweep: str
    points: Sequence[Point]
    trials: Trials
    min_trials: int
    max_trials: int
    interval_db: float
    folder: Path
    config: Mapping[str, Any]
    """All of the above as plain values, for the record."""

    def __post_init__(self) -> None:
        check_count("evaluation.min_trials", self.min_trials)
        check_count("evaluation.max_trials", self.max_trials)
        check_number("evaluation.interval_db", self.interval_db, 0)

    def cost(self, point: Point) -> float:
        system = point.system
        size = system.N * system.M * system.K + DISPATCH_COST
        return size * self.max_trials * len(self.trials.methods) * min((point.depth or 20) / 20, 1)

    def finished_rows(self) -> list[Row]:
        """What an earlier run of these settings left in the folder."""
        if (self.folder / CONFIG).exists():
            earlier = yaml.safe_load((self.folder / CONFIG).read_text(encoding="utf-8"))
            if "evaluation" not in earlier:
                raise ValueError(f"{self.folder} holds a training run; choose another output_dir.")
            check_same_run(earlier, self.config, FREE_ON_RESUME)
        elif (self.folder / RESULTS).exists():
            raise ValueError(f"{self.folder} already holds results; choose another output_dir.")
        return read_results(self.folder / RESULTS) if (self.folder / RESULTS).exists() else []

    def pending(self, rows: list[Row]) -> list[Point]:
        done = {(row["panel"], row["x"]) for row in rows}
        return [point for point in self.points if (point.panel, f"{point.x:g}") not in done]


def progress_bar(total: float, ranks: Ranks) -> "tqdm[Any]":
    layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed} gone, about {remaining} left"
    hidden = ranks.index > 0 or not total
    return tqdm(total=total, bar_format=layout, disable=hidden, smoothing=0, mininterval=1)


def _measure(
    evaluation: Evaluation, point: Point, ranks: Ranks, advance: Callable[[float], Any]
) -> list[Row]:
    tallies: defaultdict[str, Tally] = defaultdict(Tally)
    count, cap = 0, evaluation.max_trials
    share = evaluation.cost(point) / cap
    if evaluation.trials.timed:
        evaluation.trials.run(point, 0)  # the first call of a size pays for allocations
    while count < cap:
        ahead = evaluation.min_trials - count
        indices = range(count, min(count + (min(ahead, 10 * ROUND) if ahead > 0 else ROUND), cap))
        mine = {}
        for index in indices:
            if index % ranks.count == ranks.index:
                mine[index] = evaluation.trials.run(point, index)
            advance(share)
        outcomes = {index: rows for part in ranks.gather(mine) for index, rows in part.items()}
        for index in indices:
            for name, scores in outcomes[index].items():
                tallies[name].add(scores)
        count = indices.stop
        narrow = {name: tally.is_within(evaluation.interval_db) for name, tally in tallies.items()}
        if count >= evaluation.min_trials and all(narrow.values()):
            break
    advance(share * (cap - count) * (1 - 1e-9))

    common = {name: str(getattr(point.system, name)) for name in SETTINGS}
    common |= {"panel": point.panel, "sweep": evaluation.sweep, "x": f"{point.x:g}"}
    common["phases"] = common["phases"] if point.system.Phi is None else "file"
    return [
        common
        | {"method": name, "trials": str(count), "stopped": "interval" if narrow[name] else "cap"}
        | figures(tally)
        for name, tally in tallies.items()
    ]


def evaluate(evaluation: Evaluation, ranks: Ranks, bar: "tqdm[Any] | None" = None) -> str | None:
    """Run what is left to run, and return a summary (on rank 0)."""
    folder = evaluation.folder
    # Rank 0 alone reads and writes the folder, so other machines need not share it.
    rows = ranks.gather(evaluation.finished_rows() if ranks.index == 0 else [])[0]
    pending = evaluation.pending(rows)
    own_bar = progress_bar(0 if bar is not None else sum(map(evaluation.cost, pending)), ranks)
    bar = own_bar if bar is None else bar
    with own_bar:
        for point in pending:
            place = f"{folder.name}: {point.panel} {evaluation.sweep}={point.x:g}"
            bar.set_description_str(place, refresh=False)
            rows += _measure(evaluation, point, ranks, bar.update)
            if ranks.index == 0:
                write_record(folder, evaluation.config)
                write_results(folder / RESULTS, rows)
    if ranks.index > 0:
        return None
    rows = read_results(folder / RESULTS)
    plots = draw_plots(rows, folder)
    kept = len(evaluation.points) - len(pending)
    lines = [f"Kept {kept} finished points from {folder}."] if kept else []
    lines += [table(rows), "", f"Table: {folder / RESULTS}"]
    return "\n".join([*lines, f"Plots: {', '.join(map(str, plots))} (and .pdf)"])
