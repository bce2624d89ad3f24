"""A layer's cost in products, memory against N and the batch, and the cost of the prior."""

import functools
import time
import warnings
from collections.abc import Sequence

import torch

import unfolded_uamp as uu
from benchmarks.latency import nmse
from benchmarks.measure import machine, peak_mb, print_table, resident_mb, seconds
from unfolded_uamp.bounds.crlb import unit_noise_bound
from unfolded_uamp.network.problem import Pilots, Problem
from unfolded_uamp.network.solve import prefers_gram
from unfolded_uamp.solver.networks import shared_network
from unfolded_uamp.system.channels import Geometric, Rayleigh
from unfolded_uamp.system.metrics import decibels
from unfolded_uamp.system.simulation import Draw, System, generator


def _draw(system: System, trials: int = 1, index: int = 0) -> Draw:
    return system.draw(generator(0, "test", index), trials)


def layer_cost(N: int, M: int, K: int, L: int, rounds: int) -> Sequence[object]:
    draw, network = _draw(System(N, M, K, L)), shared_network("block", True)
    with torch.inference_mode():
        problem = Problem.build(draw.Y, Pilots(draw.Phi))
        *_, state = network.unroll(problem, 2)
        operand = problem.Q[0].flatten(1)
        calls = {
            "product": lambda: draw.Phi @ operand,
            "layer": lambda: network.step(state, problem, 2),
        }
        times = seconds(calls, rounds)
    memory = peak_mb(lambda: uu.estimate(draw.Y, draw.Phi, iterations=3))
    form = "Gram" if prefers_gram(problem) else "matrix-free"
    cost = f"{1e3 * times['layer']:.1f}", f"{times['layer'] / times['product']:.1f}"
    return N, M, L, form, *cost, f"{memory:.0f}"


def large_surface() -> Sequence[object]:
    draw = _draw(System(4096, 32, 32, 1024))
    results, started = [], time.perf_counter()
    peak_mb(lambda: results.append(uu.estimate(draw.Y, draw.Phi)))
    elapsed, memory, result = time.perf_counter() - started, resident_mb("VmHWM"), results[0]
    bound = unit_noise_bound(draw.G[0].mT, draw.H[0], draw.Phi, 1.0)[0] * draw.noise_variance
    errors = (f"{decibels(error):.2f}" for error in (nmse(result.G, result.H, draw), float(bound)))
    return *errors, int(result.iterations), f"{elapsed:.1f}", f"{memory:.0f}"


def batch_cost(trials: int) -> Sequence[object]:
    draw = _draw(System(64, 32, 32, 16), trials)
    call = functools.partial(uu.estimate, draw.Y, draw.Phi)
    elapsed = seconds({"batch": call}, max(1, 32 // trials))["batch"]
    results_mb = (draw.G.nbytes + draw.H.nbytes) / 2**20
    return trials, f"{1e3 * elapsed / trials:.2f}", f"{peak_mb(call) - results_mb:.0f}"


def _prior_times(draw: Draw) -> tuple[dict[str, float], float]:
    plain = functools.partial(uu.estimate, draw.Y, draw.Phi)
    layers = functools.partial(plain, iterations=3, tolerance=0)
    calls = {"plain": plain, "plain-3": layers}
    calls["prior-3"] = functools.partial(layers, surface=draw.surface)
    times = seconds(calls, 1)

    def with_prior() -> None:
        times.update(seconds({"prior": functools.partial(plain, surface=draw.surface)}, 1))

    peak_mb(with_prior)
    return times, resident_mb("VmHWM")


def prior_cost(N: int, L: int, snr_db: float, sparse: bool, captures: int) -> Sequence[object]:
    system = System(N, 16, 8, L, snr_db=snr_db, channel=Geometric() if sparse else Rayleigh())
    runs = [_prior_times(_draw(system, index=index)) for index in range(captures)]
    mean = {name: sum(times[name] for times, _ in runs) / captures for name in runs[0][0]}
    return (
        *(N, L, snr_db, "geometric" if sparse else "Rayleigh"),
        *(f"{1e3 * mean[name]:.0f}" for name in ("plain", "prior")),
        f"{mean['prior'] / mean['plain']:.1f}",
        f"{mean['prior-3'] / mean['plain-3']:.1f}",
        f"{max(memory for _, memory in runs):.0f}",
    )


def main() -> None:
    warnings.simplefilter("ignore", uu.EstimationWarning)
    print(machine())
    sizes = [(64, 64, 64, 16, 300)] + [(N, 32, 32, 256, 5) for N in (256, 512, 1024, 1536, 2560)]
    print_table(
        "One layer, and the peak memory of a call.",
        ["N", "M = K", "L", "Solve", "ms", "Products", "MB"],
        [layer_cost(*size) for size in sizes],
    )
    print_table(
        "Batches at N = 64, M = K = 32, L = 16.",
        ["Captures", "ms each", "MB beyond Y and the result"],
        [batch_cost(trials) for trials in (1, 16, 128, 1024)],
    )
    cases = [(64, 32, 10, True, 10), (64, 32, 20, True, 10), (64, 32, 10, False, 10)]
    cases += [(1024, 256, 10, True, 1), (1024, 256, 10, False, 1)]
    print_table(
        "Default calls without and with the prior, at M = 16, K = 8.",
        [
            "N",
            "L",
            "SNR",
            "Channel",
            "Plain (ms)",
            "Prior (ms)",
            "Ratio",
            "At 3 layers",
            "Process (MB)",
        ],
        [prior_cost(*case) for case in cases],
    )
    print_table(
        "N = 4096, L = 1024, M = K = 32, at 20 dB.",
        ["NMSE (dB)", "CRLB (dB)", "Layers", "Seconds", "Process (MB)"],
        [large_surface()],
    )


if __name__ == "__main__":
    main()
