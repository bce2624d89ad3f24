"""`unfolded-uamp estimate`."""

import gc
import sys

from unfolded_uamp.cli.options import parse_estimate
from unfolded_uamp.cli.targets import plan_jobs


def main(arguments: list[str]) -> None:
    args = parse_estimate(arguments)
    jobs = plan_jobs(args)

    # Nothing that torch allocates as it loads is garbage, so no time is spent searching it.
    if is_first := "torch" not in sys.modules:
        gc.disable()
    from unfolded_uamp.cli.estimate_files import estimate_many, estimate_one

    if is_first:
        gc.freeze()
        gc.enable()
    if args.is_many:
        estimate_many(args, jobs)
    else:
        estimate_one(args, jobs[0])
