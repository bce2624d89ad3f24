"""What `unfolded-uamp estimate` prints about its result."""

import math
from typing import Any

import numpy as np
import torch

from unfolded_uamp.api.front_end import reduce_phases
from unfolded_uamp.api.result import Estimate
from unfolded_uamp.bounds.crlb import unit_noise_bound
from unfolded_uamp.files.capture import Capture
from unfolded_uamp.system.metrics import cascaded_distance, cascaded_energy, decibels
from unfolded_uamp.system.signal import cascade
from unfolded_uamp.system.tensors import energy

LEAST_SNR, POOR_SNR = 1e-3, 1.0
BOUND_TRIALS = 4
BOUND_STANDARD_ERROR = 0.05
LARGEST_BOUND_WORK = 2**22
"""Of N² (M + K); above it the bound would take far longer than the estimate."""


def _db(ratio: float) -> float | None:
    return round(decibels(ratio), 2) if 0 < ratio < math.inf else None


def _trials(array: np.ndarray, axes: int = 2) -> np.ndarray:
    return array.reshape(-1, *array.shape[array.ndim - axes :])


def _double(array: np.ndarray) -> torch.Tensor:
    return torch.from_numpy(np.array(array, dtype=complex))


def _expected(capture: Capture, result: Estimate, method: str) -> tuple[float | None, str]:
    """The CRLB at the estimate of the first few trials, or why there is none."""
    G, H, noise = _trials(result.G), _trials(result.H), np.ravel(result.noise_variance)
    (M, N), K = G.shape[1:], H.shape[2]
    usable = np.flatnonzero(np.ravel(result.converged) & (noise > 0))[:BOUND_TRIALS]
    if method in ("ls", "krf"):
        return None, f"{method} can lie far above the CRLB"
    if result.used_prior.any():
        return None, "the CRLB does not apply to an estimate that uses the prior"
    if not len(usable):
        return None, "no trial converged on a signal with noise"
    if N * N * (M + K) > LARGEST_BOUND_WORK:
        return None, "the CRLB is slow at this size; uu.crlb computes it"
    Phi = reduce_phases(_double(capture.Phi), result.direct is not None)[0]
    H = H[usable]
    if capture.X is not None:
        S = np.linalg.svd(capture.X, compute_uv=False)
        if len(S) < K or S[-1] < 0.99 * S[0]:
            return None, "the CRLB here assumes orthogonal pilots of equal power"
        H = H * S[0]
    bounds = [
        variance * float(unit_noise_bound(_double(g.T), _double(h), Phi, BOUND_STANDARD_ERROR)[0])
        for g, h, variance in zip(G[usable], H, noise[usable].tolist(), strict=True)
    ]
    if not np.mean(bounds) < 1:
        return None, "the capture is too noisy, or the channel cannot be identified"
    return _db(float(np.mean(bounds))), "the CRLB at the estimate"


def _nmse(truth: tuple[np.ndarray, np.ndarray], result: Estimate, method: str) -> float:
    errors = []
    for index in np.ndindex(result.G.shape[:-2]):
        parts = (result.G[index].T, result.H[index], truth[0][index].T, truth[1][index])
        g, h, g0, h0 = map(_double, parts)
        size = float(cascaded_energy(g0, h0))
        if method == "ls":
            error = energy(_double(result.cascaded()[index]) - cascade(g0, h0), 3)
        else:  # the metric takes channels of about unit size
            unit = float(g0.abs().max()) or 1
            error = cascaded_distance(g / unit, h * unit, g0 / unit, h0 * unit)
        errors += [float(error) / size] if size else []
    return float(np.mean(errors)) if errors else math.nan


def summarise(capture: Capture, result: Estimate, method: str) -> dict[str, Any]:
    """Plain values. A figure that does not exist is None."""
    (M, N), K, L = result.G.shape[-2:], result.H.shape[-1], len(capture.Phi)
    blocks = _trials(capture.Y, 3)
    power = np.mean([np.mean(np.abs(Y.astype(complex)) ** 2) for Y in blocks])
    noise = float(np.mean(result.noise_variance, dtype=float))
    expected, remark = _expected(capture, result, method)
    counts = ("converged", "diverged", "past_trained_depth", "used_prior")
    snr = power / noise - 1 if noise else math.inf
    return {
        "sources": capture.sources,
        "layout": str(capture.reading),
        "sizes": {"N": N, "M": M, "K": K, "L": L, "trials": len(blocks)},
        "method": method,
        "noise_variance": noise if math.isfinite(noise) else None,
        "snr_db": _db(snr) if snr > LEAST_SNR else None,
        "fits_nothing": bool(snr < POOR_SNR),
        "iterations": round(float(np.mean(result.iterations)), 1),
        **{name: int(np.sum(getattr(result, name))) for name in counts},
        "expected_nmse_db": expected,
        "expected_nmse_remark": remark,
        "nmse_db": capture.truth and _db(_nmse(capture.truth, result, method)),
    }


def describe(report: dict[str, Any]) -> str:
    def level(name: str) -> str:
        return "unknown" if report[name] is None else f"{report[name]:.1f} dB"

    y_axes, phi_axes = (" x ".join(a).replace("B", "trials") for a in report["layout"].split(","))
    trials = report["sizes"]["trials"]
    progress = (
        f"{report['converged']} of {trials} converged, in {report['iterations']:g} iterations"
    )
    for name in ("diverged", "past_trained_depth", "used_prior"):
        progress += f"; {name.replace('_', ' ')}: {report[name]}" if report[name] else ""
    lines = {
        "Read": ", ".join(f"{part} from {source}" for part, source in report["sources"].items()),
        "Layout": f"Y as {y_axes}, Phi as {phi_axes}",
        "Sizes": ", ".join(f"{name} = {size}" for name, size in report["sizes"].items()),
        "Estimated SNR": level("snr_db"),
        "Convergence": progress,
        "Expected NMSE": f"{level('expected_nmse_db')} ({report['expected_nmse_remark']})",
    }
    if report["nmse_db"] is not None:
        lines["NMSE"] = f"{level('nmse_db')} against the file's G and H"
    if report["written"].get("output") and trials > 1:
        lines["Output axes"] = report["output_axes"]
    lines["Wrote"] = ", ".join(report["written"].values()) or "nothing; name a file with -o"
    return "\n".join(f"{name + ':':15}{text}" for name, text in lines.items())
