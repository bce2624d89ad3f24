"""`unfolded-uamp estimate`."""

from unfolded_uamp.cli.loading import loading_torch
from unfolded_uamp.cli.options import parse_estimate
from unfolded_uamp.cli.targets import plan_jobs


def main(arguments: list[str]) -> None:
    args = parse_estimate(arguments)
    jobs = plan_jobs(args)

    with loading_torch():
        from unfolded_uamp.cli.estimate_files import estimate_many, estimate_one

    if args.is_many:
        estimate_many(args, jobs)
    else:
        estimate_one(args, jobs[0])
