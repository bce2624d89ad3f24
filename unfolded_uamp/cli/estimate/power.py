"""What a capture of power alone is for: the best configuration, and a check on unseen rows."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from unfolded_uamp.api.rate import best_phases
from unfolded_uamp.api.result import Estimate
from unfolded_uamp.files.captures.capture import Capture

MOST_STATES = 64
"""A log with more values than this has continuous phases."""
HELD_OUT = 8
"""One configuration in this many."""


class Best(NamedTuple):
    codes: np.ndarray  # (N,) as the log spells them
    power: float
    """Predicted, and linear."""


def level_db(power: np.ndarray | float) -> np.ndarray:
    return 10 * np.log10(np.maximum(power, np.finfo(float).tiny))


def best_configuration(capture: Capture, result: Estimate) -> Best:
    coding, hardware = capture.coding, result.hardware
    codes = np.unique(capture.stored_phi)
    if coding.states is not None and hardware is None:
        codes = np.array([*coding.states])
    states, is_continuous = coding(codes), len(codes) > MOST_STATES
    ideal = SimpleNamespace(commanded=states, states=states, element_gain=np.ones(len(result.H)))
    noise = max(float(result.noise_variance), 1e-12 * float(capture.Y.mean()))
    surface = hardware or (None if is_continuous else ideal)
    phases = best_phases(result.G, result.H, noise, direct=result.direct, hardware=surface)
    if not is_continuous:
        chosen = codes[np.abs(phases[:, None] - states).argmin(1)]
    elif coding.units == "complex":
        chosen = phases.round(6)
    else:
        turn = 360 if coding.units == "degrees" else 2 * np.pi
        angles = np.angle(phases) / (2 * np.pi) * turn
        chosen = (angles if (codes.real < 0).any() else angles % turn).round(4)
    first = capture.stored_phi[0]  # of an element that never changed, no other state is known
    chosen = np.where((capture.stored_phi == first).all(0), first, chosen)
    power = np.abs(result.predict(coding(chosen)[None])).item() ** 2
    return Best(chosen if chosen.imag.any() else chosen.real, power)


def held_out(capture: Capture, fit: Callable[[Capture], Estimate]) -> tuple[np.ndarray, np.ndarray]:
    """The measured and the predicted power of configurations that a second fit has not seen.

    Repeats of a pattern stay together, or the fit would have seen it after all.
    """
    patterns = np.unique(capture.Phi, axis=0, return_inverse=True)[1].ravel()
    held = np.random.default_rng(0).permutation(patterns.max() + 1)[patterns] % HELD_OUT == 0
    seen = np.broadcast_to(True if capture.observed is None else capture.observed, capture.Y.shape)
    rest = replace(
        capture,
        Y=capture.Y[..., ~held, :, :],
        Phi=capture.Phi[~held],
        observed=None if capture.observed is None else seen[..., ~held, :, :],
    )
    with warnings.catch_warnings(action="ignore"):
        predicted = np.abs(fit(rest).predict(capture.Phi[held])) ** 2
    shown = seen[..., held, :, :]
    return capture.Y[..., held, :, :][shown], predicted[shown]
