"""Run every experiment of the paper under one progress bar. `make paper` starts it on two ranks.

Arguments: the output folder, then any overrides for all experiments.
"""

import sys

from unfolded_uamp.cli.configured import CONF, compose
from unfolded_uamp.cli.errors import fail
from unfolded_uamp.cli.evaluate import prepare
from unfolded_uamp.evaluation.ranks import Ranks, join_ranks
from unfolded_uamp.evaluation.run import Evaluation, evaluate, progress_bar


def run(folder: str, overrides: list[str], ranks: Ranks) -> None:
    evaluations: list[Evaluation] = []
    for name in sorted(path.stem for path in CONF.glob("experiment/paper_*.yaml")):
        config = compose([f"experiment={name}", *overrides])
        if not config["evaluation"]["timed"]:  # a timed run needs the machine to itself
            evaluations.append(prepare(config | {"output_dir": f"{folder}/{name}"}))
    left = sum(e.cost(point) for e in evaluations for point in e.pending(e.finished_rows()))
    with progress_bar(left, ranks) as bar:
        for evaluation in evaluations:
            if (summary := evaluate(evaluation, ranks, bar)) is not None:
                bar.write(f"\n== {evaluation.folder.name} ==\n{summary}")


if __name__ == "__main__":
    with join_ranks() as joined:
        try:
            run(sys.argv[1], sys.argv[2:], joined)
        except (ValueError, OSError) as error:
            fail(error)
