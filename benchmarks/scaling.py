"""Large rich links beside ALS, and the growth with N, batches, the bound and `best_phases`."""

import functools
from collections.abc import Sequence

import unfolded_uamp as uu
from benchmarks.measure import nmse, peak_mb, prepare, print_table, resident_mb, seconds, timed
from unfolded_uamp.bounds.crlb import unit_noise_bound
from unfolded_uamp.network.problem import Pilots, Problem
from unfolded_uamp.network.solve import form_of
from unfolded_uamp.system.metrics import decibels
from unfolded_uamp.system.simulation import Draw, System, generator


def _draw(system: System, trials: int = 1, index: int = 0) -> Draw:
    return system.draw(generator(0, "test", index), trials)


def large_surface(N: int) -> Sequence[object]:
    """ALS has our start and exact solves, and finds its own stop. The two take three turns."""
    draw = _draw(System(N, 32, 32, N // 4))
    call = functools.partial(uu.estimate, draw.Y, draw.Phi)
    calls = {method: functools.partial(call, method=method) for method in ("unfolded", "als")}
    results, times = [call() for call in calls.values()], list(seconds(calls, 3).values())
    errors = (decibels(nmse(result.G, result.H, draw)) for result in results)
    cells = [f"{time:.2f} s, {error:.2f} dB" for time, error in zip(times, errors, strict=True)]
    bound = unit_noise_bound(draw.G[0].mT, draw.H[0], draw.Phi, 1.0)[0] * draw.noise_variance
    return N, *cells, f"{times[1] / times[0]:.2f}", f"{decibels(float(bound)):.2f} dB"


def growth(N: int) -> Sequence[object]:
    draw, times = _draw(System(N, 32, 32, 256)), []
    call = functools.partial(uu.estimate, draw.Y, draw.Phi, iterations=3, tolerance=0)
    peak_mb(lambda: times.append(timed(call)[0]))
    form = form_of(Problem.build(draw.Y, Pilots(draw.Phi))).value
    return N, form, f"{times[0]:.2f}", f"{resident_mb('VmHWM'):.0f}"


def batch_cost(trials: int) -> Sequence[object]:
    draw = _draw(System(64, 32, 32, 16), trials)
    call = functools.partial(uu.estimate, draw.Y, draw.Phi)
    elapsed = seconds({"batch": call}, max(1, 32 // trials))["batch"]
    results_mb = (draw.G.nbytes + draw.H.nbytes) / 2**20
    return trials, f"{1e3 * elapsed / trials:.2f}", f"{peak_mb(call) - results_mb:.0f}"


def bound_cost() -> Sequence[object]:
    draws = [_draw(System(64, 64, 64, 4), index=index) for index in range(4)]
    calls = {
        "bound": lambda: [uu.crlb(d.G, d.H, d.Phi, d.noise_variance) for d in draws],
        "default": lambda: [uu.estimate(d.Y, d.Phi) for d in draws],
    }
    bound, default = (time / len(draws) for time in seconds(calls, 1).values())
    return f"{1e3 * bound:.0f}", f"{1e3 * default:.0f}", f"{bound / default:.1f}"


def phases_cost(N: int) -> Sequence[object]:
    draw = _draw(System(N, 16, 8, 1, snr_db=10))
    call = functools.partial(uu.best_phases, draw.G, draw.H, draw.noise_variance)
    times = seconds({"any": call, "2 bits": functools.partial(call, bits=2)}, 3)
    return N, *(f"{1e3 * time:.0f}" for time in times.values())


def main() -> None:
    prepare()
    print_table(
        "Batches at N = 64, M = K = 32, L = 16.",
        ["Captures", "ms each", "MB beyond Y and the result"],
        [batch_cost(trials) for trials in (1, 16, 1024)],
    )
    print_table(
        "Three layers at L = 256 and M = K = 32.",
        ["N", "Solve", "Seconds", "Process (MB)"],
        [growth(N) for N in (1024, 2048, 4096, 8192, 16384)],
    )
    print_table(
        "Rayleigh links with M = K = 32 and L = N / 4, at 20 dB.",
        ["N", "Default", "ALS", "Ratio", "CRLB"],
        [large_surface(N) for N in (2048, 4096)],
    )
    print_table(
        "The bound at N = M = K = 64 and L = 4.",
        ["Bound (ms)", "Default call (ms)", "Ratio"],
        [bound_cost()],
    )
    print_table(
        "`best_phases` at M = 16 and K = 8, in ms.",
        ["N", "Continuous", "2 bits"],
        [phases_cost(N) for N in (64, 4096)],
    )


if __name__ == "__main__":
    main()
