"""What `unfolded-uamp estimate` prints about its result."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

from unfolded_uamp.api.result import Estimate
from unfolded_uamp.cli.estimate.findings import describe_findings
from unfolded_uamp.cli.estimate.power import Best, level_db
from unfolded_uamp.files.captures.capture import Capture
from unfolded_uamp.files.captures.codes import spell
from unfolded_uamp.files.companions import response
from unfolded_uamp.system.band import Band
from unfolded_uamp.system.metrics import (
    cascaded_distance,
    cascaded_energy,
    decibels,
    prediction_nmse,
)
from unfolded_uamp.system.signal import cascade
from unfolded_uamp.system.tensors import energy

LEAST_SNR = 1e-3
FLAGS = ("converged", "diverged", "past_trained_depth", "used_prior")
LISTED = 5


def _db(ratio: float) -> float | None:
    return round(decibels(ratio), 2) if 0 < ratio < math.inf else None


def _double(array: np.ndarray) -> torch.Tensor:
    return torch.from_numpy(np.array(array, dtype=complex))


def _nmse(truth: tuple[np.ndarray, np.ndarray], result: Estimate, method: str) -> float:
    """The mean over the captures. That of one capture is over all of its subcarriers."""
    errors = []
    for index in np.ndindex(np.shape(result.noise_variance)):
        G, h, G0, h0 = (_double(part[index]) for part in (result.G, result.H, *truth))
        g, g0 = G.mT, G0.mT
        size = float(cascaded_energy(g0, h0).sum())
        if method == "ls":
            error = energy(_double(result.cascaded()[index]) - cascade(g0, h0), 3)
        else:  # the metric takes channels of about unit size
            unit = float(g0.abs().max()) or 1
            error = cascaded_distance(g / unit, h * unit, g0 / unit, h0 * unit)
        errors += [float(error.sum()) / size] if size else []
    return float(np.mean(errors)) if errors else math.nan


def _calibrated_nmse(
    truth: tuple[np.ndarray, np.ndarray], capture: Capture, result: Estimate
) -> float:
    """Of each element's response to its commands, but for a gain and delay common to all."""
    assert result.hardware is not None
    gain, offsets = response(result.hardware.real(capture.Phi), capture.Phi), capture.subcarriers
    if gain.ndim < result.H.ndim - 1:
        gain = gain[..., None, :]
    H, errors = result.H * gain[..., None], []
    for index in np.ndindex(np.shape(result.noise_variance)):
        pair = (cascade(_double(G[index]).mT, _double(h[index])) for G, h in ((result.G, H), truth))
        # With both signs, nothing is lost to the mean that the metric takes out.
        got, wanted = (torch.cat([x, -x], -3) / (x.abs().max() or 1) for x in pair)
        errors.append(
            float(prediction_nmse(got, wanted, None if offsets is None else Band(offsets, None)))
        )
    return float(np.mean(errors))


def _truths(capture: Capture) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Pictures do not tell how the file's G and H count the elements: by rows or columns."""
    assert capture.truth is not None
    yield capture.truth
    if capture.picture is not None:
        G, H = capture.truth
        order = np.arange(G.shape[-1]).reshape(capture.picture[::-1]).T.ravel()
        yield G[..., order], H[..., order, :]


def _true_nmse(capture: Capture, result: Estimate, method: str) -> float | None:
    if capture.truth is None or capture.power_units is not None:  # power leaves phases free
        return None
    if result.hardware is not None:
        return _db(min(_calibrated_nmse(truth, capture, result) for truth in _truths(capture)))
    return _db(min(_nmse(truth, result, method) for truth in _truths(capture)))


def _mean_power(capture: Capture) -> float:
    """Of an observed sample, before any combiner. It goes block by block, to take little memory."""
    Y, W, total = capture.Y, capture.combiner, 0.0
    seen = np.broadcast_to(True if capture.observed is None else capture.observed, Y.shape)
    for index in np.ndindex(Y.shape[:-3]):
        sizes = np.abs(Y[index][seen[index]]).astype(float)
        total += np.sum(sizes if capture.power_units else sizes**2)
    gain = 1.0 if W is None else float(np.mean(np.sum(np.abs(W) ** 2, -1)))
    return total / max(int(np.count_nonzero(seen)), 1) / gain


def summarise_best(capture: Capture, best: Best) -> dict[str, Any]:
    assert capture.log is not None
    packed, levels = capture.log.packed, level_db(np.array([best.power, capture.Y.max()]))
    return {
        "pattern": packed.spell(best.codes) if packed else ",".join(map(spell, best.codes)),
        "predicted_db": round(float(levels[0]), 2),
        "best_measured_db": round(float(levels[1]), 2),
    }


def summarise(capture: Capture, result: Estimate, method: str) -> dict[str, Any]:
    """Plain values. A figure that does not exist is None."""
    outer = dict(zip(capture.outer[::-1], capture.Y.shape[-4::-1], strict=False))
    power, noise = _mean_power(capture), float(np.mean(result.noise_variance, dtype=float))
    remark = "from the capture alone"
    if capture.power_units is not None:
        remark = "of the amplitudes for new configurations, over their variance"
    expected = _db(float(np.mean(result.expected_nmse, dtype=float)))
    snr = power / noise - 1 if noise else math.inf
    return {
        "sources": dict(capture.sources),
        "layout": str(capture.reading),
        "phi": capture.coding.remark(capture.stored_phi),
        "sizes": {**capture.sizes, **outer, "trials": np.size(result.converged)},
        "method": method,
        "noise_variance": noise if math.isfinite(noise) else None,
        "snr_db": _db(snr) if snr > LEAST_SNR else None,
        "iterations": round(float(np.mean(result.iterations)), 1),
        **{name: int(np.sum(getattr(result, name))) for name in FLAGS},
        "expected_nmse_db": expected,
        "expected_nmse_remark": "the capture cannot tell" if expected is None else remark,
        "nmse_db": _true_nmse(capture, result, method),
        "observed_share": 1.0 if capture.observed is None else float(capture.observed.mean()),
        "missing_values": capture.lacking,
        "power_units": capture.power_units,
    }


def _aligned(lines: dict[str, str]) -> str:
    texts = (f"{name + ':':15}{text}" for name, text in lines.items())
    return "\n".join(text.replace("\n", "\n" + 15 * " ") for text in texts)


def _observed(report: dict[str, Any]) -> str:
    share, missing = report["observed_share"], report["missing_values"]
    if report["best"]:
        return f"{missing} rows have no reading, and are left out" * bool(missing)
    nans = f"; {missing:,} values are NaN, and count as not observed" * bool(missing)
    return f"{min(100 * share, 99.9):.1f}% of Y{nans}" if share < 1 else ""


def _best(report: dict[str, Any]) -> dict[str, str]:
    best, unit = report["best"], "dBm" if report["power_units"] == "db" else "dB"
    lines = {
        "Best power": f"{best['predicted_db']:.1f} {unit} predicted, against "
        f"{best['best_measured_db']:.1f} {unit} for the best row"
    }
    return lines if report["written"].get("output") else lines | {"Best pattern": best["pattern"]}


def _sources(report: dict[str, Any], with_phi: bool = True) -> str:
    read = ", ".join(f"{part} from {source}" for part, source in report["sources"].items())
    if report["phi"] and with_phi:
        read += f"; Phi holds {report['phi']}"
    if report["power_units"]:
        read += f"; Y is power{' in dBm' * (report['power_units'] == 'db')}"
    return read + "; G is shared along S" * report["shared_g"]


def describe(report: dict[str, Any]) -> str:
    def level(name: str) -> str:
        return "unknown" if report[name] is None else f"{report[name]:.1f} dB"

    y_axes, phi_axes = (
        " x ".join(axes)
        .replace("B", "trials")
        .replace("I", "I/Q")
        .replace("N x N", "rows x columns")
        for axes in report["layout"].split(",")
    )
    if "rows" in phi_axes:
        phi_axes += "; elements are counted along the rows"
    trials = report["sizes"]["trials"]
    progress = (
        f"{report['converged']} of {trials} converged, in {report['iterations']:g} iterations"
    )
    for name in FLAGS[1:]:
        progress += f"; {name.replace('_', ' ')}: {report[name]}" if report[name] else ""
    lines = {
        "Read": _sources(report, with_phi=False),
        "Layout": f"Y as {y_axes}, Phi as {phi_axes}",
        "Phi": report["phi"],
        "Sizes": ", ".join(f"{name} = {size}" for name, size in report["sizes"].items()),
        "Observed": _observed(report),
        "Estimated SNR": level("snr_db"),
        "Convergence": progress,
        "Expected NMSE": f"{level('expected_nmse_db')} ({report['expected_nmse_remark']})",
    }
    if report["nmse_db"] is not None:
        lines["NMSE"] = f"{level('nmse_db')} against the file's G and H"
        lines["NMSE"] += ", but for a common gain and delay" * bool(report["hardware"])
    if report["hardware"]:
        lines["Hardware"] = "of the first capture; the output file has all" * (trials > 1)
        lines |= describe_findings(
            report["hardware"], report["calibrated"], bool(report["surface"])
        )
    if report["best"]:
        lines |= _best(report) | {"Layout": ""}
    if report["written"].get("output") and (trials > 1 or "F" in report["sizes"]):
        lines["Output axes"] = report["output_axes"]
    lines["Wrote"] = ", ".join(report["written"].values()) or "nothing; name a file with -o"
    return _aligned({title: text for title, text in lines.items() if text})


def _some(names: list[str]) -> str:
    return ", ".join(names[:LISTED]) + f" and {len(names) - LISTED} more" * (len(names) > LISTED)


def describe_many(done: dict[str, Any], failed: dict[str, str], folder: Path | None) -> str:
    lines = {"Files": f"{len(done)} of {len(done) + len(failed)} estimated"}
    if done:
        lines["Read"] = " | ".join(dict.fromkeys(map(_sources, done.values())))
    for title, key in (("Expected NMSE", "expected_nmse_db"), ("NMSE", "nmse_db")):
        if levels := {
            name: report[key] for name, report in done.items() if report[key] is not None
        }:
            worst, median = max(levels, key=levels.__getitem__), np.median([*levels.values()])
            lines[title] = f"median {median:.1f} dB, worst {levels[worst]:.1f} dB ({worst})"
    warned = [name for name, report in done.items() if report["warnings"]]
    lines |= {title: _some(n) for title, n in (("Warnings", warned), ("Failed", [*failed])) if n}
    lines["Wrote"] = f"{len(done)} in {folder}" if folder else "no channels; give --output-dir"
    return _aligned(lines)
