"""`unfolded-uamp estimate`."""

from unfolded_uamp.cli.options import parse_estimate


def main(arguments: list[str]) -> None:
    args = parse_estimate(arguments)

    from unfolded_uamp.cli.estimate_file import estimate_file  # loads torch

    estimate_file(args)
