"""`estimate`: check the inputs, solve in chunks, and report."""

import contextlib
import functools
import math
import threading
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch

from unfolded_uamp.api import diagnosis
from unfolded_uamp.api.arrays import Array, device_of, precision_of, to_kind, to_tensor
from unfolded_uamp.api.band import accept_band
from unfolded_uamp.api.hardware import Hardware
from unfolded_uamp.api.inputs.flaws import find_flaws
from unfolded_uamp.api.inputs.prepared import Prepared
from unfolded_uamp.api.inputs.setup import Key, Setup
from unfolded_uamp.api.networks import Checkpoint, choose, choose_receiver, on_panels
from unfolded_uamp.api.result import Estimate
from unfolded_uamp.api.routes import calibration, channels, power
from unfolded_uamp.api.routes.channels import Chunk, each
from unfolded_uamp.baselines.least_squares import check_invertible
from unfolded_uamp.solver.run.progress import Progress, part_of
from unfolded_uamp.solver.solve import OWN_METHODS, Plan
from unfolded_uamp.system.limits import check_limit, check_phases
from unfolded_uamp.system.validation import check_count, check_number

CHUNK_BYTES = 2**24
"""A batch is solved in chunks whose largest tensor has this size, so that it stays in the cache."""
Surface = tuple[int, int] | Sequence[tuple[int, int]]


def _stored(whole: Chunk | None, part: Chunk, where: slice, count: int) -> Any:
    """`whole`, for `count` captures, with `part` copied in."""
    if whole is None and where.stop == count:
        return part
    whole = whole or each(lambda x: x.new_empty(count, *x.shape[1:]), part)
    each(lambda target, x: target[where].copy_(x), whole, part)
    return whole


def _returned(x: torch.Tensor, batch: tuple[int, ...], like: Array) -> Array:
    """What the solver made may be shared, and autograd would refuse it. A copy is ordinary."""
    is_own = x.is_contiguous() and not x.is_inference()
    own = x if is_own else x.clone(memory_format=torch.contiguous_format)
    return to_kind(own.view(batch + x.shape[1:]), like)


def _full_precision(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    if torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return contextlib.nullcontext()


class Estimator:
    """`estimate` for a stream of captures: what depends on Φ, X and a known G is computed once.

    It takes the arguments of `estimate`. Call it with each Y, from any thread.
    """

    def __init__(
        self,
        Phi: Array,
        *,
        method: str = "unfolded",
        checkpoint: Checkpoint = None,
        pilots: Array | None = None,
        combiner: Array | None = None,
        observed: Array | None = None,
        surface: Surface | None = None,
        subcarriers: Array | None = None,
        carrier: float | None = None,
        direct_link: bool = False,
        shared_G: bool = False,
        known_G: Array | None = None,
        calibrate: bool | Sequence[str] | None = None,
        hardware: Hardware | None = None,
        power_only: bool = False,
        iterations: int | None = None,
        tolerance: float | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        given: dict[str, Any] = {"panels": surface, "parts": calibrate}
        self._setup = setup = Setup(
            Phi=Phi,
            X=pilots,
            W=combiner,
            observed=observed,
            band=accept_band(subcarriers, carrier),
            direct_link=direct_link,
            shared_G=shared_G,
            known_G=known_G,
            hardware=hardware,
            power_only=power_only,
            **given,
        ).accept()
        if iterations is not None:
            check_count("iterations", iterations)
        if tolerance is not None:
            check_number("tolerance", tolerance, 0)
        if tolerance == 0 and iterations:
            check_limit("iterations", iterations)
        self._receiver, checkpoint = choose_receiver(method, checkpoint, setup)
        solver = on_panels(choose(method, checkpoint, surface is not None, options), setup.panels)
        if setup.own_options and method not in OWN_METHODS:
            raise ValueError(
                f"Method {method} takes no {setup.own_options[0]}; leave out the method."
            )
        if setup.is_sounded and solver is not None and not solver.takes_sounding:
            raise ValueError(
                f"Only the block and path networks take {setup.own_options[-1]}; leave out the "
                "checkpoint."
            )
        is_beamspace = solver is not None and solver.link_model == "beamspace"
        L, N = setup.Phi.shape[-2:]
        check_phases(L, N, surface is not None, is_beamspace)
        self._plan = Plan(method, solver, iterations, tolerance, setup.direct_link)
        self._kept: dict[tuple[int, torch.dtype, torch.device], Prepared] = {}

    def _prepared(self, key: Key, dtype: torch.dtype, device: torch.device) -> Prepared:
        """Each thread keeps its own, since a known G remembers its last capture."""
        place, plan = (threading.get_ident(), dtype, device), self._plan
        prepared = self._kept.get(place)
        if prepared is None or prepared.key != key:
            is_own = plan.solver is not None and plan.solver.takes_sounding
            prepared = Prepared(self._setup, key, dtype, device, is_own)
            if plan.solver is None:
                check_invertible(prepared.front.pilots, plan.method)
            self._kept[place] = prepared
        return prepared

    def _route(self, prepared: Prepared) -> Callable[..., Chunk]:
        if self._receiver is not None:
            route = power.retrieved if self._setup.power_only else calibration.calibrated
            return functools.partial(route, self._receiver)
        return channels.plain if prepared.is_plain else channels.sounded

    def _chunk(self, Y: Array, dtype: torch.dtype) -> int:
        """How many estimates to make at once."""
        setup = self._setup
        (L, N), (M, K) = setup.Phi.shape[-2:], setup.sides(Y)
        matrices = 1 if setup.surface is None else 2 * K  # those of the beamspace network
        largest = math.prod(Y.shape[-setup.axes : -3]) * max(max(L, N) * M * K, matrices * N * N)
        return max(1, CHUNK_BYTES // (dtype.itemsize * largest))

    def _tried(self, prepared: Prepared, Y: Array) -> diagnosis.Tried:
        setup, plan, despread = self._setup, self._plan, prepared.despreader.despread
        (M, K), S = setup.sides(Y), Y.shape[-setup.axes] if setup.shared_G else 1
        K = K if despread is None else despread.shape[1]
        return diagnosis.Tried(
            prepared.front.pilots,
            M,
            S * K,
            own_method=plan.method in OWN_METHODS,
            own_limit=plan.iterations is not None or plan.tolerance == 0,
            surface=setup.surface is not None,
            subcarriers=setup.band is not None,
            known_G=setup.known_G is not None,
            direct_link=setup.direct_link,
            calibrates=bool(setup.parts),
            flaws=find_flaws(Y, setup),
        )

    def _run(
        self,
        Y: Any,
        initial_H: Any,
        progress: Callable[[int], object] | None = None,
        share_done: Progress | None = None,
    ) -> Estimate:
        setup = self._setup
        Y = setup.accept_capture(Y)
        if initial_H is not None:
            has_own_start = setup.surface or setup.known_G is not None or setup.power_only
            if self._plan.solver is None or has_own_start:
                raise ValueError(
                    "ls, krf, surface, known_G and power_only take no initial_H; leave it out."
                )
            initial_H = setup.accept_start(initial_H, Y)
        dtype, device = precision_of(Y), device_of(Y)
        batch, shape = tuple(Y.shape[: -setup.axes]), tuple(Y.shape[-setup.axes :])
        captures, count = Y.reshape(-1, *shape), math.prod(batch)
        whole: Any = None
        doubts, told, twins = list[str](), set[str](), list[str]()

        for chunk, key in setup.chunks(batch, self._chunk(Y, dtype)):
            within = part_of(share_done, chunk.start / count, chunk.stop / count)
            with torch.inference_mode(), _full_precision(device):
                prepared = self._prepared(key, dtype, device)
                _warn(prepared.doubts, told)
                start = None if initial_H is None else initial_H[chunk]
                received = to_tensor(captures[chunk], dtype, device)
                part = self._route(prepared)(prepared, self._plan, received, start, within, doubts)
            whole = _stored(whole, part, chunk, count)
            twins += prepared.front.twin_doubts
            if within is not None:
                within(1)
            if progress is not None:
                progress((chunk.stop - chunk.start) * (shape[0] if setup.shared_G else 1))

        found, silent, cause = whole
        doubts += twins if setup.known_G is None and not found.used_prior.all() else []
        flags = silent, cause, found.diverged, found.converged, found.expected_nmse
        tried = self._tried(prepared, Y)
        if setup.power_only:
            doubts += power.doubts(found, silent, tried)
        else:
            doubts += diagnosis.outcome_doubts(tried, *map(torch.flatten, flags))
        _warn(doubts, told)
        result: Estimate = each(lambda x: _returned(x, batch, Y), found)
        if result.hardware is not None:
            commanded = to_kind(prepared.commanded.clone(), Y)
            result = replace(result, hardware=replace(result.hardware, commanded=commanded))
        return result if setup.band is None else replace(result, _band=setup.band)

    def __call__(
        self,
        Y: Array,
        *,
        initial_H: Array | None = None,
        progress: Callable[[int], object] | None = None,
        share_done: Progress | None = None,
    ) -> Estimate:
        """Estimate from Y, with two optional callbacks.

        `progress` is called with the number of captures each time some have finished.
        `share_done` is called with the share of the call that is done, also within one capture.
        """
        return self._run(Y, initial_H, progress, share_done)


def _warn(doubts: list[str], told: set[str]) -> None:
    for doubt in doubts:
        if doubt not in told:
            told.add(doubt)
            warnings.warn(doubt, diagnosis.EstimationWarning, stacklevel=4)


def estimate(
    Y: Array,
    Phi: Array,
    *,
    method: str = "unfolded",
    checkpoint: Checkpoint = None,
    pilots: Array | None = None,
    combiner: Array | None = None,
    observed: Array | None = None,
    surface: Surface | None = None,
    subcarriers: Array | None = None,
    carrier: float | None = None,
    direct_link: bool = False,
    shared_G: bool = False,
    known_G: Array | None = None,
    calibrate: bool | Sequence[str] | None = None,
    hardware: Hardware | None = None,
    power_only: bool = False,
    iterations: int | None = None,
    tolerance: float | None = None,
    initial_H: Array | None = None,
    options: Mapping[str, Any] | None = None,
) -> Estimate:
    """Estimate G and H from Y_l = (D + G diag(Φ_l) H) X + W_l, for l = 1..L.

    Args:
        Y: (..., L, M, K), or (..., L, M, T) with `pilots`. NumPy or torch, in any units.
        Phi: (L, N) reflection coefficients, or with leading axes that broadcast against Y's.
        method: "unfolded" (the trained network), "block-uamp" (untrained), "uamp" (the paper's
            Algorithm 1), "als", "vamp", "ls" or "krf".
        checkpoint: a path, or a network from `load`, in place of the shipped weights.
        pilots: X of shape (K, T) or (L, K, T), if Y has not been despread.
        combiner: (R, M) or (L, R, M), for Y (..., L, R, T) from R chains behind M antennas.
        observed: a mask that broadcasts to Y. What it hides is never read.
        surface: (rows, columns), to use that links have few paths. n = row * columns + column.
            A list of them describes several panels, numbered one after the other.
        subcarriers: (F,) offsets from the carrier in Hz, for Y (..., F, L, M, K).
        carrier: in Hz, to model beam squint across the subcarriers.
        direct_link: whether to estimate D too.
        shared_G: whether Y is (..., S, [F], L, M, K), with S captures over which G holds still.
        known_G: ([F], M, N) from an earlier estimate, so that only H is unknown.
        calibrate: True to learn the hardware too, or some of "slots", "timing", "noise", "states"
            and "elements". By default nothing is learnt, or with `hardware` the first three.
        hardware: of an earlier estimate, whose states and elements are kept.
        power_only: whether Y is the real, linear power |Y|².
        iterations: the most iterations to run.
        tolerance: stop once the squared relative change of the cascaded channel is below this;
            0 never stops early. By default a trial stops when it is small beside the noise.
        initial_H: (..., N, K) in place of the method's own start.
        options: the method's own settings; docs/api.md lists them.

    Raises:
        ValueError: for wrong shapes, non-finite values and impossible settings.
    """
    estimator = Estimator(
        Phi,
        method=method,
        checkpoint=checkpoint,
        pilots=pilots,
        combiner=combiner,
        observed=observed,
        surface=surface,
        subcarriers=subcarriers,
        carrier=carrier,
        direct_link=direct_link,
        shared_G=shared_G,
        known_G=known_G,
        calibrate=calibrate,
        hardware=hardware,
        power_only=power_only,
        iterations=iterations,
        tolerance=tolerance,
        options=options,
    )
    return estimator._run(Y, initial_H)
