"""The same as `unfolded-uamp train`, from a checkout."""

import sys

from unfolded_uamp.cli.main import run

if __name__ == "__main__":
    run("train", sys.argv[1:])
