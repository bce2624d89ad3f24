"""The same as `unfolded-uamp evaluate`, from a checkout."""

import sys

from unfolded_uamp.cli.main import run

if __name__ == "__main__":
    run("evaluate", sys.argv[1:])
