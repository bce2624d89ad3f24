"""`unfolded-uamp plot`."""

import argparse

from unfolded_uamp.files.atomic import check_writable, user_path


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="unfolded-uamp plot",
        description="Redraw an evaluation's plots beside its results.csv.",
    )
    parser.add_argument(
        "results", type=user_path, help="a results.csv, or the folder that holds it"
    )
    path = parser.parse_args(arguments).results

    from unfolded_uamp.evaluation.plots import draw_plots, plot_files
    from unfolded_uamp.evaluation.results import table
    from unfolded_uamp.evaluation.sheet import RESULTS, read_results

    path = path / RESULTS if path.is_dir() else path
    rows = read_results(path)
    for target in plot_files(path.parent):
        check_writable(target)
    print(table(rows))
    print("\nPlots:", *draw_plots(rows, path.parent))
