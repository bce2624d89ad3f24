"""Few-path links: the default call with `surface` beside the two pursuits, and its growth."""

import functools
import statistics
from collections.abc import Callable, Sequence
from typing import Any

import unfolded_uamp as uu
from benchmarks.measure import nmse, peak_mb, prepare, print_table, resident_mb, timed
from unfolded_uamp.baselines.nomp import newtonised_omp
from unfolded_uamp.baselines.omp import simultaneous_omp
from unfolded_uamp.system.channels import Multipath
from unfolded_uamp.system.metrics import decibels
from unfolded_uamp.system.simulation import Draw, System, generator

LINKS = [
    (64, 16, None),
    (64, 8, 32),
    (256, 32, None),
    (256, 16, 32),
    (1024, 64, None),
    (1024, 32, 32),
]
MOST_LAYERS = 10
HEADER = ["Default", "OMP", "Newtonised OMP", "Ours to its error", "`iterations`"]


def draws(N: int, L: int, F: int | None) -> list[Draw]:
    system = System(N, 16, 8, L, snr_db=10 if F else 20, F=F, channel=Multipath())
    count = 2 if N * (F or 1) > 2**14 else 4
    return [system.draw(generator(0, "test", index)) for index in range(count)]


def _ours(draw: Draw, **options: Any) -> Any:
    if draw.band is not None:
        options |= {"subcarriers": draw.band.offsets_hz, "carrier": draw.band.carrier_hz}
    result = uu.estimate(draw.Y[0], draw.Phi, surface=draw.surface, **options)
    return result.G, result.H


def _omp(draw: Draw) -> Any:
    offsets = None if draw.band is None else draw.band.offsets_hz
    return simultaneous_omp(draw.Y[0], draw.Phi, draw.surface, draw.noise_variance, offsets)


def _nomp(draw: Draw) -> Any:
    return newtonised_omp(draw.Y[0], draw.Phi, draw.surface, draw.noise_variance, draw.band)


def _mean(method: Callable[[Draw], Any], captures: Sequence[Draw]) -> tuple[float, float]:
    """Seconds, and the NMSE in dB."""
    runs = [(*timed(functools.partial(method, draw)), draw) for draw in captures]
    error = statistics.fmean(nmse(G[None], H[None], draw) for _, (G, H), draw in runs)
    return statistics.fmean(run[0] for run in runs), decibels(error)


def beside_peers(captures: Sequence[Draw]) -> list[object]:
    """The last two cells are our quickest call that reaches Newtonised OMP's error."""
    found = [_mean(method, captures) for method in (_ours, _omp, _nomp)]
    goal, quickest, limit = found[2][1], found[0], "none"
    for count in range(3, MOST_LAYERS + 1):
        limited = _mean(functools.partial(_ours, iterations=count), captures)
        if limited[1] <= goal:
            if limited[0] < quickest[0] or quickest[1] > goal:
                quickest, limit = limited, str(count)
            break
    cells = [f"{time:.2f} s, {error:.1f} dB" for time, error in (*found, quickest)]
    return [*cells, limit if quickest[1] <= goal else "✗"]


def growth(N: int, F: int) -> Sequence[object]:
    captures, results = draws(N, 32, F)[:1], []
    peak_mb(lambda: results.append(_mean(_ours, captures)))
    return N, F, f"{results[0][0]:.1f}", f"{resident_mb('VmHWM'):.0f}", f"{results[0][1]:.1f}"


def main() -> None:
    prepare()
    _ours(draws(64, 24, None)[0])  # loads the weights
    print_table(
        "Multipath links with M = 16 and K = 8. ✗: no limit on the layers reaches that error.",
        ["N", "L", "F", *HEADER],
        [[N, L, F or 1, *beside_peers(draws(N, L, F))] for N, L, F in LINKS],
    )
    print_table(
        "One scene at L = 32, against N and F.",
        ["N", "F", "Seconds", "Process (MB)", "NMSE (dB)"],
        [growth(*size) for size in [(256, 32), (4096, 32), (256, 512)]],
    )


if __name__ == "__main__":
    main()
