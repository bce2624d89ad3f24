"""A network on a draw, layer by layer: what training and validation both read."""

import functools
import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfolded_uamp.api.inputs.prepared import Prepared
from unfolded_uamp.api.inputs.setup import Setup
from unfolded_uamp.files.checkpoint import load_network
from unfolded_uamp.network.iterative import Unfolded
from unfolded_uamp.network.problem import Pilots, Problem
from unfolded_uamp.network.receiver.columns import Columns, PathColumns
from unfolded_uamp.network.receiver.power import Amplitudes
from unfolded_uamp.network.receiver.start import first_weights, unlocked
from unfolded_uamp.network.receiver.state import PARTS, Received, codes, states_of
from unfolded_uamp.network.sounding import Sounding, reflect_each
from unfolded_uamp.system.metrics import cascaded_distance, cascaded_nmse
from unfolded_uamp.system.simulation import Draw
from unfolded_uamp.system.tensors import TINY, abs2


class Layer(NamedTuple):
    error: Tensor  # (B,) the NMSE after it
    change: Tensor | None  # (B,) the mean power by which it moved the cascaded channel
    noise_variance: Tensor  # (B,) in the draw's units
    step_sizes: dict[str, Tensor]


def _sounding(draw: Draw) -> Sounding:
    """As `estimate` would build it. Pilots that are the same in every slot stay in the sounding."""
    setup = Setup(
        Phi=draw.Phi,
        X=None if draw.pilots is None else draw.pilots.view(-1, *draw.pilots.shape[-2:]),
        W=draw.combiner,
        observed=draw.observed,
        panels=None,
        band=draw.band,
        direct_link=draw.direct is not None,
        shared_G=False,
        known_G=None,
        power_only=False,
        parts=(),
        hardware=None,
    )
    return Prepared(setup, (0, 0, 0, 0), draw.Y.dtype, draw.Y.device, True).sounding(draw.Y)


def pose(network: Unfolded[Any], draw: Draw) -> Problem:
    if draw.band is not None and network.link_model != "paths":
        raise ValueError("Only model=paths reads subcarriers; train the others without F.")
    if draw.panels is not None:
        raise ValueError("A network learns on one panel at a time; train with one surface.")
    if not draw.sounding and draw.direct is None:
        return network.orient(Problem.build(draw.Y, Pilots(draw.Phi), draw.surface, draw.band))
    if not network.takes_sounding:
        raise ValueError(
            "Only model=block and model=paths take a sounding or a direct link; train this one "
            "with system.direct_db=null and the plain system.sounding."
        )
    sounding = _sounding(draw)
    pilots = Pilots(sounding.typical)
    return network.orient(Problem.sounded(sounding, pilots, draw.surface, draw.band))


def score(state: Any, problem: Problem, draw: Draw) -> Tensor:
    """(B,) the cascaded NMSE of a state, as a mean over the subcarriers."""
    G, H, _ = problem.restore(state.g, state.h, state.noise_variance[:, 0])
    return cascaded_nmse(G.mT, H, draw.G.mT, draw.H).view(len(G), -1).mean(1)


def _channel_layers(network: Any, draw: Draw, count: int, matrix_free: bool) -> Iterator[Layer]:
    problem = pose(network, draw)
    problem = replace(problem, matrix_free=True) if matrix_free else problem
    (N, M, K, _), state = problem.sizes, network.start(problem)
    for index in range(count):
        with torch.no_grad():
            sizes = network.step_sizes(state, problem, index)
        older, state = state, network.step(state, problem, index)
        if index + 1 == count and network.learns_conclusion:
            state = network.conclude(state, problem)
        change = cascaded_distance(state.g, state.h, older.g, older.h) / (N * M * K)
        noise = state.noise_variance[:, 0] * problem.noise_gain * problem.scale.square()
        yield Layer(score(state, problem, draw), change.view(len(noise), -1).mean(1), noise, sizes)


@functools.cache
def _frozen(kind: str, device: torch.device) -> Any:
    return load_network(kind).requires_grad_(False).to(device)


def _channel_network(draw: Draw) -> Any:
    """The shipped one that a user would choose: paths, if a few beams hold most of H."""
    beams = abs2(torch.fft.fft2(draw.H.mT.unflatten(-1, draw.surface))).flatten(-2)
    few = beams.topk(max(1, beams.shape[-1] // 8)).values
    kind = "paths" if few.sum() > 0.6 * beams.sum() else "block"
    return _frozen(kind, draw.Y.device)


def _receiver_layers(receiver: Any, draw: Draw, count: int) -> Iterator[Layer]:
    """It is scored on new configurations, since hardware and channels trade some factors."""
    network, commanded, new = _channel_network(draw), states_of(draw.Phi), draw.new_phases()
    received = Received.build(_sounding(draw), draw.surface, draw.band, PARTS, commanded)
    learnt = first_weights(received)
    turned, differs = unlocked(received, learnt, draw.direct is not None)
    stages = receiver.stages(
        network, received, turned if differs.all() and draw.direct is not None else learnt
    )
    unit = abs2(draw.Y).flatten(1).mean(1) / abs2(received.sounding.Y).flatten(1).mean(1)
    for index, (learnt, prediction, problem, state) in enumerate(itertools.islice(stages, count)):
        off = received.bends @ learnt.states @ received.codebook.shapes.mT
        Phi = (new + off[:, :, codes(new, commanded)]) * learnt.element[:, None, None]
        error = draw.prediction_error(reflect_each(prediction.g, prediction.h, Phi))
        noise = state.noise_variance[:, 0] * problem.noise_gain * problem.scale.square()
        noise = noise.view(len(error), -1).mean(1) * unit
        yield Layer(error, None, noise, receiver.step_sizes(state, problem, index))


def _power_layers(receiver: Any, draw: Draw, count: int) -> Iterator[Layer]:
    """Each layer is scored on the start whose amplitudes then fit best."""
    network, new, has_direct = _channel_network(draw), draw.new_phases(), draw.direct is not None
    columns = Columns(draw.Phi, has_direct)
    if network.needs_surface:
        columns = PathColumns(draw.Phi, has_direct, network, draw.surface)
    P = draw.Y.view(len(draw.Y), -1, *draw.Y.shape[-3:])
    unit, B = P.flatten(1).mean(1) + TINY, len(P)
    size = (P / unit.view(B, 1, 1, 1, 1)).sqrt().movedim(2, 1).flatten(2)
    Y, fit = columns.starts(Amplitudes(size, torch.ones_like(size[:1]))).flatten(0, 1), None
    given = Amplitudes(size.repeat(len(Y) // B, 1, 1), torch.ones_like(size[:1]))
    for index in range(count):
        fit = columns(Y, fit, index)
        Y, variance = receiver.layer(index)(Y, fit.predict(draw.Phi), fit.leverage, given)
        noise, best = variance.mean((1, 2)).view(-1, B).min(0)
        predicted = fit.predict(new).unflatten(0, (-1, B)).take_along_dim(best.view(1, B, 1, 1), 0)
        predicted = predicted[0].unflatten(2, (P.shape[1], -1)).transpose(1, 2)
        error = draw.prediction_error(predicted * unit.sqrt().view(B, 1, 1, 1))
        yield Layer(error, None, noise * unit, receiver.step_sizes(None, None, index))


def layers(
    network: Unfolded[Any], draw: Draw, count: int, matrix_free: bool = False
) -> Iterator[Layer]:
    """`count` of them. A receiver runs between a shipped network's layers, which stay fixed."""
    kind = network.architecture["kind"]
    if draw.is_sequence:
        raise ValueError("The layers see one capture at a time; train with system.S=null.")
    if draw.power_only != (kind == "power"):
        raise ValueError(
            "model=power learns from captures of power alone, and no other model does; set "
            "system.sounding.power_only, or data.mixture.soundings, to match."
        )
    if kind == "power":
        return _power_layers(network, draw, count)
    if kind == "receiver":
        return _receiver_layers(network, draw, count)
    return _channel_layers(network, draw, count, matrix_free)
