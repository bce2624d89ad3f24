"""One trial: every method, and the bound, on the same draw."""

import math
import time
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from unfolded_uamp.api.diagnosis import EstimationWarning
from unfolded_uamp.api.front_end import reduce_phases
from unfolded_uamp.api.rate import best_phases, sum_rate
from unfolded_uamp.api.result import Estimate
from unfolded_uamp.baselines.least_squares import NotApplicable
from unfolded_uamp.bounds.crlb import unit_noise_bound
from unfolded_uamp.evaluation.methods import Method
from unfolded_uamp.evaluation.results import ERRORS
from unfolded_uamp.system.metrics import cascaded_nmse, factor_nmse
from unfolded_uamp.system.phases import quantise, random
from unfolded_uamp.system.signal import cascade
from unfolded_uamp.system.simulation import Draw, System, generator
from unfolded_uamp.system.tensors import energy
from unfolded_uamp.system.validation import check_count

DIVERGED_NMSE = 2.0
"""An iteration that ends 3 dB worse than answering zero has diverged, whatever it reports."""
BOUND_STANDARD_ERROR = 1.0
"""Two probes a trial are enough: their noise averages out, and widens only the interval."""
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
        self.bounds: dict[int, Tensor] = {}
        self.family = ""

    def _bound(self, point: Point, draw: Draw, index: int) -> Scores:
        if point.family != self.family:
            self.family, self.bounds = point.family, {}
        unit = self.bounds.get(index)
        if unit is None:
            Phi = reduce_phases(draw.Phi, draw.direct is not None)[0]
            unit = unit_noise_bound(draw.G[0].mT, draw.H[0], Phi, BOUND_STANDARD_ERROR)
        if index < REMEMBERED_BOUNDS:
            self.bounds[index] = unit
        if unit[0].isinf():
            return "the channel cannot be identified without a prior, so the bound is infinite"
        return dict(zip(ERRORS, (unit * draw.noise_variance).tolist(), strict=True))

    def _rates(self, draw: Draw, phases: Tensor, pilots: bool) -> dict[str, float]:
        assert self.rate is not None
        _, L, _, K = draw.Y.shape
        rate = float(sum_rate(draw.G, draw.H, phases, draw.noise_variance, direct=draw.direct))
        return {"rate": rate, "net_rate": rate * max(0, 1 - pilots * L * K / self.rate.coherence)}

    def _score(self, method: Method, draw: Draw, depth: int | None) -> Scores:
        started = time.perf_counter()
        try:
            result = method(draw, depth)
        except NotApplicable as reason:
            return str(reason)
        scores = {"seconds": time.perf_counter() - started} if self.timed else {}

        def double(array: Any) -> Tensor:
            array = array if isinstance(array, Tensor) else torch.from_numpy(array.copy())
            return array.detach().to(self.device, torch.complex128)

        G, H, g0, h0 = double(result.G), double(result.H), double(draw.G[0].mT), double(draw.H[0])
        errors = [cascaded_nmse(G.mT, H, g0, h0), factor_nmse(G.mT, g0), factor_nmse(H, h0)]
        flagged, iterates = False, True
        if isinstance(result, Estimate):
            flagged, iterates = bool(result.diverged), bool(result.iterations)
            scores["noise_ratio"] = float(result.noise_variance) / draw.noise_variance
            scores["iterations"] = float(result.iterations)
            if not iterates:  # least squares does not factor its cascaded channel
                truth = cascade(g0, h0)
                errors[0] = energy(double(result.cascaded()) - truth, 3) / energy(truth, 3)
        scores |= {
            n: float(e.nan_to_num(math.inf, math.inf)) for n, e in zip(ERRORS, errors, strict=True)
        }
        scores["diverged"] = float(flagged or (iterates and scores["nmse"] > DIVERGED_NMSE))

        if self.rate is not None:
            phases = torch.ones_like(h0[:, 0])
            if math.isfinite(scores["nmse"]):  # all methods are told the noise for this choice
                direct, bits = getattr(result, "direct", None), self.rate.bits
                phases = best_phases(G, H, draw.noise_variance, direct=direct, bits=bits)
            scores |= self._rates(draw, phases, pilots=True)
        return scores

    def run(self, point: Point, index: int) -> dict[str, Scores]:
        """Trial `index` has its own Φ, channels and noise, and the same ones in every process."""
        rng = generator(self.seed, "test", index)
        draw = point.system.draw(rng).to(self.device)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", EstimationWarning)
            rows = {n: self._score(method, draw, point.depth) for n, method in self.methods.items()}
        if self.crlb:
            rows["crlb"] = self._bound(point, draw, index)
        if self.rate is not None:
            noise, bits = draw.noise_variance, self.rate.bits
            ideal = best_phases(draw.G, draw.H, noise, direct=draw.direct, bits=bits)
            rows["perfect-knowledge"] = self._rates(draw, ideal, pilots=False)
            Phi = random(1, point.system.N, rng)
            Phi = Phi if bits is None else quantise(Phi, bits)
            rows["random-phases"] = self._rates(draw, torch.from_numpy(Phi), pilots=False)
        return rows
