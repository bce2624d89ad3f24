"""How long `unfolded-uamp estimate` takes for one small file and for many, beside loading torch."""

import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import scipy.io

from unfolded_uamp.system.simulation import System, generator

FILES, ROUNDS = 100, 5
SYSTEM = System(N=16, M=8, K=4, L=24, snr_db=30)


def seconds(arguments: list[str]) -> float:
    started = time.perf_counter()
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
    return time.perf_counter() - started


def main(folder: Path) -> None:
    files = [str(folder / f"{index}.mat") for index in range(FILES)]
    for index, file in enumerate(files):  # each has a Phi of its own, so nothing is reused
        draw = SYSTEM.draw(generator(0, "test", index))
        scipy.io.savemat(file, {"Y": draw.Y[0].numpy(), "Phi": draw.Phi.numpy()})
    estimate = ["-m", "unfolded_uamp", "estimate", "--force", "--output-dir", str(folder / "out")]
    calls = [["-c", "import torch"], [*estimate, files[0]], [*estimate, *files]]
    rounds = [[seconds(call) for call in calls] for _ in range(ROUNDS)]
    torch, one, many = map(statistics.median, zip(*rounds, strict=True))
    print(f"| import torch (s) | 1 file (s) | {FILES} files (s) | 1 / torch | {FILES} / 1 |")
    print("| --- " * 5 + "|")
    print(f"| {torch:.2f} | {one:.2f} | {many:.2f} | {one / torch:.2f} | {many / one:.2f} |")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
