"""`unfolded-uamp plot`."""

import argparse
from pathlib import Path


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="unfolded-uamp plot",
        description="Redraw an evaluation's plots beside its results.csv.",
    )
    parser.add_argument("results", type=Path, help="a results.csv, or the folder that holds it")
    path = parser.parse_args(arguments).results

    from unfolded_uamp.evaluation.plots import draw_plots
    from unfolded_uamp.evaluation.results import RESULTS, read_results, table

    path = path / RESULTS if path.is_dir() else path
    rows = read_results(path)
    print(table(rows))
    print("\nPlots:", *draw_plots(rows, path.parent))
