"""Captures of power alone on their way to the solver and back."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from unfolded_uamp.api import diagnosis
from unfolded_uamp.api.hardware import Hardware
from unfolded_uamp.api.inputs.prepared import Prepared
from unfolded_uamp.api.result import Estimate
from unfolded_uamp.api.routes.channels import Chunk, each
from unfolded_uamp.network.receiver.columns import Columns, PathColumns
from unfolded_uamp.network.receiver.power import Amplitudes
from unfolded_uamp.network.receiver.state import codebook
from unfolded_uamp.solver.networks import on_device, shared_network
from unfolded_uamp.solver.retrieve import Retrieval, retrieve, retrieve_states
from unfolded_uamp.solver.run.progress import Progress
from unfolded_uamp.solver.solve import Plan
from unfolded_uamp.system.metrics import decibels
from unfolded_uamp.system.signal import cascade
from unfolded_uamp.system.tensors import TINY, abs2, energy

POOR = 10**-0.5
"""A held-out error above -5 dB is warned of: at 0 dB the mean amplitude predicts as well."""
ALIGNING_ROUNDS = 4
BEAM = 0.1
"""The squared correlation of neighbouring elements above which a pattern is a beam."""


def _factors(channel: Tensor, direct: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """g, h, and the channel (B, F, N, M, K) and D (B, F, M, K) under the phases that suit them.

    Each pair of an antenna and a user has a phase of its own. Those that make the strongest
    element's slice real leave every slice of rank one, and the others then refine them.
    """
    if min(channel.shape[3:]) == 1:
        g, h = channel.flatten(3), torch.ones_like(channel[..., 0, :1])
        return (g, h, channel, direct) if channel.shape[4] == 1 else (h, g, channel, direct)
    strongest = channel.abs().flatten(3).amin(3).argmax(2)[..., None, None, None]
    match = channel.take_along_dim(strongest, 2)[:, :, 0].conj()
    for _ in range(ALIGNING_ROUNDS):
        turn = (match + TINY).sgn()
        channel, direct = channel * turn.unsqueeze(2), direct * turn
        U, values, Vh = torch.linalg.svd(channel, full_matrices=False)
        g, h = U[..., 0] * values[..., :1].sqrt(), Vh[..., 0, :] * values[..., :1].sqrt()
        match = (cascade(g, h) * channel.conj()).sum(2)
    return g, h, channel, direct


def _beam_doubts(Phi: Tensor) -> list[str]:
    """A beam's power is the channel's spectrum, which many channels share. Held-out beams fit all.

    From one element to the next a beam turns by the same angle, whatever the surface's shape is.
    """
    (L, N), swing = Phi.shape, Phi - Phi.mean()
    steps = abs2((swing[:, 1:] * swing[:, :-1].conj()).sum(1)) / (energy(swing).square() + TINY)
    others = int((steps < BEAM + 2 / N).sum())
    if others >= min(N, L / 2):
        return []
    return [
        "Most configurations are steered beams, whose powers fit several channels. The expected "
        "error and the predictions hold for further beams, but not for other patterns, and the "
        f"best configuration may be missed. Sound {N} or more random patterns too."
    ]


def _models(prepared: Prepared, plan: Plan) -> list[Callable[[Tensor], Columns]]:
    setup, network, device = prepared.setup, plan.solver, prepared.Phi.device
    linear: Any = functools.partial(Columns, direct_link=setup.direct_link)
    if setup.surface is None or network is None:
        return [linear]
    network = network if network.takes_sounding else shared_network("paths", True)
    given: dict[str, Any] = {"network": on_device(network, device), "surface": setup.surface}
    paths = functools.partial(PathColumns, direct_link=setup.direct_link, **given)
    L, N = prepared.Phi.shape[2:]
    return [paths, linear] if L > N else [paths]


def _hardware(prepared: Prepared, states: Tensor, gains: Tensor, M: int) -> Hardware:
    """For states (B, S). The slots count as ideal, since power cannot show them."""
    B, L, real = len(states), prepared.Phi.shape[2], states.real
    each_subcarrier = states.unsqueeze(1).expand(-1, prepared.setup.F, -1)
    return Hardware(
        slot_gain=states.new_ones(B, L),
        slot_delay=real.new_zeros(B, L),
        slot_noise=real.new_ones(B, L),
        noise_covariance=torch.diag_embed(states.new_ones(B, M)),
        commanded=None,
        states=states if prepared.setup.band is None else each_subcarrier,
        element_gain=gains.expand(B, -1),
    )


def retrieved(
    receiver: Any,
    prepared: Prepared,
    plan: Plan,
    P: Tensor,
    initial_H: Tensor | None,
    progress: Progress | None,
    doubts: list[str],
) -> Chunk:
    """P is (B, [F], L, M, K)."""
    setup, size = prepared.setup, prepared.full(P.real, 3)[:, 0].sqrt()
    if prepared.Phi.shape[1] > 1:
        raise ValueError("power_only cannot be combined with states that change across the band.")
    (B, F, _, M, K), Phi = size.shape, prepared.Phi[0, 0]
    doubts += _beam_doubts(Phi)
    seen = prepared.mask.expand(1, *size.shape[1:]).to(size.dtype)
    size, seen = (x.movedim(2, 1).flatten(2) for x in (size, seen))
    peak = size.amax((1, 2), keepdim=True)
    size = size / torch.where(peak > 0, peak, 1)
    root = (size.square().sum((1, 2), keepdim=True) / seen.sum() + TINY).sqrt()
    given, scale = Amplitudes(size / root, seen), (peak * root).view(B, 1, 1, 1)

    models, receiver = _models(prepared, plan), on_device(receiver, P.device)
    solve = functools.partial(retrieve, receiver, models, limit=plan.iterations)
    hardware, found = None, list[Retrieval]()
    if setup.parts:
        book, states = codebook(Phi, prepared.commanded), list[Tensor]()
        for one in given.size.split(1):
            own = given._replace(size=one)
            result = retrieve_states(functools.partial(solve, given=own), Phi, book, own)
            found, states = [*found, result[0]], [*states, result[1]]
        hardware = _hardware(prepared, torch.stack(states), torch.ones_like(Phi[0]), M)
    else:
        found = [solve(Phi, given)]
        if (kept := prepared.surface_part) is not None:
            hardware = _hardware(
                prepared, kept.states.view(1, -1).expand(B, -1), kept.element_gain, M
            )
    whole: Retrieval = each(lambda *parts: torch.cat(parts), *found)

    channel = whole.channel.unflatten(2, (F, M, K)).transpose(1, 2)
    g, h, channel, direct = _factors(channel, whole.direct.view(B, F, M, K))
    # Where the slices are of rank one but for their error, the factors are the better estimate.
    apart = energy(channel - cascade(g, h), 4) / (energy(channel, 4) + TINY)
    factored = ~(apart > 4 * whole.error)
    if not factored.all():
        doubts.append(
            "From power alone, the antennas' and users' channels do not come out as one G and H, "
            "as happens with a real Phi. Use predict(), which holds, or take one antenna or user."
        )
    channel = torch.where(factored.view(B, 1, 1, 1, 1), cascade(g, h), channel) * scale.unsqueeze(4)
    G, H, direct, channel = (
        part.squeeze(1) if setup.band is None else part
        for part in (g.mT * scale.sqrt(), h * scale.sqrt(), direct * scale, channel)
    )
    diverged = ~whole.error.isfinite()
    estimate = Estimate(
        G=G,
        H=H,
        noise_variance=whole.noise_variance * scale.view(B) * scale.view(B),
        expected_nmse=whole.error.masked_fill(diverged, 1),
        iterations=whole.layers,
        converged=whole.settled & ~diverged,
        diverged=diverged,
        past_trained_depth=(whole.layers > receiver.depth) & (plan.method == "unfolded"),
        used_prior=whole.used_surface,
        direct=direct if setup.direct_link else None,
        hardware=hardware,
        power_only=True,
        _unfactored=channel if min(M, K) > 1 else None,
    )
    return Chunk(estimate, peak.view(B) == 0, torch.zeros_like(whole.layers))


def doubts(estimate: Estimate, silent: Tensor, tried: diagnosis.Tried) -> list[str]:
    """For an estimate with one batch axis."""
    poor = ~(estimate.expected_nmse < POOR) & ~silent
    found = diagnosis.about(silent, "is all zeros, so its channel comes back as zero.")
    if not poor.any():
        return found
    remedies = [f"Use more configurations (about {6 * tried.pilots.N} without a surface)"]
    remedies += ["give the surface (surface=, --surface RxC)"] * (not tried.surface)
    remedies += ["allow a direct link (direct_link=True, --direct-link)"] * (
        estimate.direct is None
    )
    remedies += ["learn the states (calibrate=True, --calibrate)"] * (estimate.hardware is None)
    level = f"{decibels(float(estimate.expected_nmse[poor].max())):.0f} dB".replace("-0 ", "0 ")
    return found + diagnosis.about(
        poor,
        f"has a poor estimate: it predicts held-out amplitudes with an error of {level}. "
        f"{'; '.join(remedies)}; check that Y is linear power and that Phi's rows match it.",
    )
