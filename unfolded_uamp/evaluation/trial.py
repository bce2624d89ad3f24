"""One trial: every method, and the bound, on the same draw."""

import functools
import math
import time
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from unfolded_uamp.api.diagnosis import EstimationWarning
from unfolded_uamp.api.rate import best_phases, sum_rate
from unfolded_uamp.api.result import Estimate
from unfolded_uamp.baselines.least_squares import NotApplicable
from unfolded_uamp.evaluation.bounds import Bounds, unit_bounds
from unfolded_uamp.evaluation.methods import BuiltIn, Method
from unfolded_uamp.evaluation.results import ERRORS
from unfolded_uamp.system.limits import check_limit
from unfolded_uamp.system.metrics import cascaded_nmse, factor_nmse
from unfolded_uamp.system.phases import quantise, random
from unfolded_uamp.system.signal import cascade
from unfolded_uamp.system.simulation import Draw, System, generator
from unfolded_uamp.system.tensors import energy
from unfolded_uamp.system.validation import check_count

DIVERGED_NMSE = 2.0
"""An iteration that ends 3 dB worse than answering zero has diverged, whatever it reports."""
REMEMBERED_BOUNDS = 1000
Scores = dict[str, float] | str
"""A row's figures, or why it has none."""


@dataclass(frozen=True)
class Rate:
    coherence: int
    """Symbols in which the channel holds still; the pilots take L K of them."""
    bits: int | None = None

    def __post_init__(self) -> None:
        check_count("evaluation.rate.coherence", self.coherence)
        if self.bits is not None:
            check_count("evaluation.rate.bits", self.bits)
            check_limit("bits", self.bits, "evaluation.rate.bits")


@dataclass(frozen=True, eq=False)
class Point:
    """One place on one panel."""

    panel: str
    x: float
    system: System
    depth: int | None
    family: str
    """Equal for points that differ only in SNR or depth, and so share their bound."""


class Trials:
    def __init__(
        self,
        methods: Mapping[str, Method],
        seed: int,
        crlb: bool,
        rate: Rate | None,
        timed: bool,
        device: torch.device,
    ) -> None:
        self.methods, self.seed, self.crlb = methods, seed, crlb
        self.rate, self.timed, self.device = rate, timed, device
        self.bounds: dict[int, Bounds] = {}
        self.family = ""

    def _bounds(self, point: Point, draw: Draw, index: int) -> dict[str, Scores]:
        if point.family != self.family:
            self.family, self.bounds = point.family, {}
        rng = generator(self.seed, "test", index)
        bounds = self.bounds.get(index) or unit_bounds(point.system, draw, rng)
        if index < REMEMBERED_BOUNDS:
            self.bounds[index] = bounds
        return {
            name: unit
            if isinstance(unit, str)
            else dict(zip(ERRORS, (unit * draw.noise_variance).tolist(), strict=False))
            for name, unit in bounds.items()
        }

    def _best_phases(self, draw: Draw, G: Tensor, H: Tensor, direct: Tensor | None) -> Any:
        """All methods are told the noise for this choice."""
        assert self.rate is not None
        settings: dict[str, Any] = {"bits": self.rate.bits, "wideband": draw.band is not None}
        return best_phases(G, H, draw.noise_variance, direct=direct, **settings)

    def _rates(self, draw: Draw, phases: Tensor, pilots: bool) -> dict[str, float]:
        assert self.rate is not None
        (L, _, K), wideband = draw.Y.shape[-3:], draw.band is not None
        rates = sum_rate(
            draw.G, draw.H, phases, draw.noise_variance, direct=draw.direct, wideband=wideband
        )
        rate = float(rates.mean())
        return {"rate": rate, "net_rate": rate * max(0, 1 - pilots * L * K / self.rate.coherence)}

    def _score(self, method: Method, draw: Draw, depth: int | None) -> Scores:
        try:
            if isinstance(method, BuiltIn):  # a calibration is not part of the time
                method = functools.partial(method, known=method.calibrate(draw))
            started = time.perf_counter()
            result = method(draw, depth)
        except NotApplicable as reason:
            return str(reason)
        scores = {"seconds": time.perf_counter() - started} if self.timed else {}

        def double(array: Any) -> Tensor:
            array = array if isinstance(array, Tensor) else torch.from_numpy(array.copy())
            return array.detach().to(self.device, torch.complex128)

        # The subcarriers and captures of a trial are scored together, as so many more elements.
        G, H = double(result.G), double(result.H)
        g, h, g0, h0 = (double(x).flatten(0, -2) for x in (G.mT, H, draw.G.mT, draw.H))
        errors = [cascaded_nmse(g, h, g0, h0), factor_nmse(g, g0), factor_nmse(h, h0)]
        flagged, iterates = False, True
        if isinstance(result, Estimate):
            flagged, iterates = bool(result.diverged.any()), bool(result.iterations.any())
            scores["noise_ratio"] = float(result.noise_variance.mean()) / draw.noise_variance
            scores["iterations"] = float(result.iterations.double().mean())
            if math.isfinite(expected := float(result.expected_nmse.mean())):
                scores["expected_nmse"] = expected
            if not iterates:  # least squares does not factor its cascaded channel
                truth = cascade(g0, h0)
                errors[0] = energy(double(result.cascaded()).flatten(0, -3) - truth, 3) / energy(
                    truth, 3
                )
        scores |= {
            n: float(e.nan_to_num(math.inf, math.inf)) for n, e in zip(ERRORS, errors, strict=True)
        }
        scores["diverged"] = float(flagged or (iterates and scores["nmse"] > DIVERGED_NMSE))

        if self.rate is not None:
            phases = h0.new_ones(H.shape[-2])
            if math.isfinite(scores["nmse"]):
                phases = self._best_phases(draw, G, H, getattr(result, "direct", None))
            scores |= self._rates(draw, phases, pilots=True)
        return scores

    def run(self, point: Point, index: int) -> dict[str, Scores]:
        """Trial `index` has its own Φ, channels and noise, and the same ones in every process."""
        rng = generator(self.seed, "test", index)
        draw = point.system.draw(rng)
        if any(isinstance(method, BuiltIn) and method.known_G for method in self.methods.values()):
            draw = draw._replace(calibration=point.system.calibration(draw, rng.spawn(1)[0]))
        draw = draw.to(self.device)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", EstimationWarning)
            rows = {n: self._score(method, draw, point.depth) for n, method in self.methods.items()}
        if self.crlb:
            rows |= self._bounds(point, draw, index)
        if self.rate is not None:
            ideal, bits = self._best_phases(draw, draw.G, draw.H, draw.direct), self.rate.bits
            rows["perfect-knowledge"] = self._rates(draw, ideal, pilots=False)
            Phi = random(1, point.system.N, rng)
            Phi = Phi if bits is None else quantise(Phi, bits)
            rows["random-phases"] = self._rates(draw, torch.from_numpy(Phi), pilots=False)
        return rows
