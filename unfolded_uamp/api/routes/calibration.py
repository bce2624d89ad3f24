"""The route of a call that calibrates: first the hardware, then each trial's channels under it."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from unfolded_uamp.api.hardware import describe
from unfolded_uamp.api.inputs.prepared import Prepared
from unfolded_uamp.api.routes.channels import Chunk, each, first_h, solve_sounding, with_unseen
from unfolded_uamp.network.iterative import Iterative
from unfolded_uamp.network.receiver.state import Learnt, Received, corrected, with_conventions
from unfolded_uamp.solver.calibrate import calibrate
from unfolded_uamp.solver.run.progress import Progress, part_of
from unfolded_uamp.solver.solve import Plan
from unfolded_uamp.system.tensors import abs2

CALIBRATING = 0.55
"""The share of a calibrated call's time that goes into the hardware."""
SLIGHT = 0.01
"""Of the elements' mean squared deviation, which is 6° rms."""


def _under(
    learnt: Learnt, received: Received, solver: Callable[..., Chunk]
) -> tuple[Chunk, Learnt]:
    """One trial's estimate under its hardware, and that hardware.

    Slight deviations of the elements may as well be scattering, and a jammer a path that was not
    found. Both were fitted to the held-out slots too, so they always seem to help a little. They
    are kept only if they halve the error.
    """

    def solved(hardware: Learnt) -> tuple[Chunk, Learnt]:
        return solver(corrected(received, hardware), learnt=hardware), hardware

    doubtful = []
    if 0 < abs2(learnt.element - 1).mean() < SLIGHT:
        doubtful.append({"element": torch.ones_like(learnt.element), "error": 0 * learnt.error})
    if received.surface is not None and learnt.jammers.any():
        doubtful.append({"jammers": torch.zeros_like(learnt.jammers)})
    best = solved(learnt)
    for without in doubtful:
        other = solved(best[1]._replace(**without))
        errors = [chunk.estimate.expected_nmse.mean() for chunk, _ in (best, other)]
        best = best if 2 * errors[0] < errors[1] else other
    return best


def calibrated(
    receiver: Iterative[Any],
    prepared: Prepared,
    plan: Plan,
    Y: Tensor,
    initial_H: Tensor | None,
    progress: Progress | None,
    doubts: list[str],
) -> Chunk:
    """The receiver learns the hardware of all trials at once. Each then has its own sounding."""
    setup, given = prepared.setup, prepared.sounding(Y)
    received = Received.build(given, setup.surface, setup.band, setup.parts, prepared.commanded)
    if "slots" in setup.parts and not received.can_tell_slots:
        doubts.append(
            "A slot has too few samples to tell its own gain from the channel, so the slots are "
            "taken as ideal. Use more antennas, users or subcarriers; if the slots' phases are not "
            "locked, use power_only=True; if they are, leave the slots out of calibrate."
        )
    known_g = None if prepared.known is None else prepared.known.g
    found = calibrate(
        received, plan, receiver, setup.direct_link, known_g, part_of(progress, 0, CALIBRATING)
    )
    whole = with_conventions(found.learnt, Y.shape[1] if setup.shared_G else 1)
    # Under an element that never changes, a direct link could not be told from that element.
    has_direct = (found.has_direct & prepared.front.can_drop_mean).tolist()
    start, trials = first_h(prepared, initial_H), torch.arange(len(Y), device=Y.device)
    results = []
    for b, trial in enumerate(trials.split(1)):
        own = replace(given.take(0, trial), direct_link=setup.direct_link or has_direct[b])
        shares = (CALIBRATING + (1 - CALIBRATING) * done / len(Y) for done in (b, b + 1))
        solver = functools.partial(
            solve_sounding,
            prepared,
            plan,
            Y=Y[trial],
            start=None if start is None else start[trial],
            progress=part_of(progress, *shares),
        )
        results.append(_under(whole.take(trial), received.holding(own), solver))
    chunk, learnt = (
        each(lambda *parts: torch.cat(parts), *column) for column in zip(*results, strict=True)
    )
    chunk = with_unseen(chunk, given, doubts)

    hardware = describe(received, learnt, prepared.unmixer)
    if (kept := prepared.surface_part) is not None:
        states = kept.states.view(-1, kept.states.shape[-1]).expand(len(Y), setup.F, -1)
        states = states.squeeze(1) if setup.band is None else states
        hardware = replace(
            hardware, states=states, element_gain=kept.element_gain.expand(len(Y), -1)
        )
    if setup.shared_G:
        S = Y.shape[1]
        slots = {
            k: v.unflatten(1, (S, -1)) for k, v in vars(hardware).items() if k.startswith("slot")
        }
        hardware = replace(
            each(lambda x: x.unsqueeze(1).expand(-1, S, *x.shape[1:]), hardware), **slots
        )
    return chunk._replace(estimate=replace(chunk.estimate, hardware=hardware))
