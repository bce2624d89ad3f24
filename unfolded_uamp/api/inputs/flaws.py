"""What a capture shows before any fit: no phases, entries that were never filled, or a spike."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from unfolded_uamp.api.arrays import Array, device_of, precision_of, to_tensor
from unfolded_uamp.api.diagnosis import Flaw, listing
from unfolded_uamp.api.inputs.setup import Setup
from unfolded_uamp.system.tensors import TINY, abs2

HIDE = "hide them with observed= (--observed)"
SPIKE, SPIKE_ENTRIES = 4.0, 40.0
"""A spike has SPIKE + SPIKE_ENTRIES / (M T) times the power of every other subcarrier."""
UNSOUNDED, EDGE, FEWEST = 0.08, 10.0, 16
"""The least share of empty cells, how much stronger their neighbours are, and a cell's samples."""
GROUP_ENTRIES = 2**21


def _flags(x: Any) -> Tensor:
    return torch.as_tensor(x).cpu()


def _without_phase(Y: Array) -> Iterator[Flaw]:
    """Y is (B, F, L, M, T)."""
    is_complex = Y.is_complex() if isinstance(Y, Tensor) else Y.dtype.kind == "c"
    if is_complex and Y[:, 0, 0, 0, 0].imag.all():
        return
    flat = Y.reshape(len(Y), -1)
    is_real = _flags((flat != 0).any(1)) & (~_flags(flat.imag.any(1)) if is_complex else True)
    is_signed = _flags((flat.real < 0).any(1))
    yield Flaw(
        is_real & ~is_signed,
        "has no phase: it is real and never negative. If it is received power, use "
        "power_only=True (--power-only).",
    )
    yield Flaw(
        is_real & is_signed,
        "has no imaginary part, so half of it may have been lost when it was saved or read. Give "
        "the complex samples; a power in dB must be made linear, and needs power_only=True.",
    )


def _blanks(Y: Array, setup: Setup) -> Iterator[Flaw]:
    """Noise is never zero, so whole rows of zeros were not observed."""
    if setup.observed is not None or Y.all():
        return
    filled = _flags(Y != 0)
    left = filled.flatten(1).any(1)  # the captures that are not silent, and not yet told
    lost = ", or let calibrate=True (--calibrate) find them"
    for axis, name in ((1, "subcarrier"), (2, "slot"), (3, "antenna"), (4, "user")):
        blank = ~filled.movedim(axis, 1).flatten(2).any(2) & left.unsqueeze(1)
        left = left & ~blank.any(1)
        if blank.any() and not (axis == 2 and "noise" in setup.parts):
            yield Flaw(
                blank.any(1),
                f"is all zeros for {name} {listing(blank.any(0).nonzero()[:, 0])}, which is taken "
                f"as measured. If those samples were not received, {HIDE}{lost * (axis == 2)}.",
            )
    empty = ~filled.any(3)  # (B, F, L, T)
    if Y.shape[3] == 1:  # one sample can round to zero, but hardly one in five
        left = left & (5 * empty.flatten(1).sum(1) > empty[0].numel())
    yield Flaw(
        left & empty.flatten(1).any(1),
        "has zeros for some users in some slots or subcarriers, which are taken as measured. If "
        f"the users take turns or have combs, or packets were lost, {HIDE}.",
    )


def _unsounded(power: Tensor, samples: int, setup: Setup) -> Iterator[Flaw]:
    """A receiver's FFT gives noise on an empty subcarrier. `power` is (B, F, T), of `samples` each.

    Such cells share the lowest level. Unlike a fade, they end at once.
    """
    assert setup.band is not None
    power = power[:, setup.band.offsets_hz.argsort().tolist()]
    quiet = power < power.amin((1, 2), keepdim=True) * (1 + 8 / samples**0.5)
    quiet = quiet & ~quiet.all(1, keepdim=True)
    edges = quiet[:, 1:] != quiet[:, :-1]
    steep = edges & ((power[:, 1:] / power[:, :-1]).log().abs() > math.log(EDGE))
    count, edges, steep = (x.sum((1, 2)) for x in (quiet, edges, steep))
    yield Flaw(
        (count >= max(2, UNSOUNDED * quiet[0].numel())) & (2 * steep > edges),
        "holds only noise on some subcarriers, or for some users on them, which is taken as a "
        f"channel of zero. If they are guards, or the gaps of a comb, {HIDE}.",
    )


def _odd_subcarriers(Y: Array, setup: Setup) -> Iterator[Flaw]:
    """A leak on one subcarrier is far stronger than the others, or than their means."""
    _, F, _, M, T = Y.shape
    if F < 4:
        return
    places, cells = [], []
    for first in range(0, len(Y), step := max(1, GROUP_ENTRIES // (F * Y.shape[2] * M * T))):
        some = to_tensor(Y[first : first + step], precision_of(Y), device_of(Y)).detach()
        peak = torch.view_as_real(some).abs().flatten(1).amax(1).view(-1, 1, 1, 1, 1)
        some = some / torch.where(peak > 0, peak, 1)
        cells.append(abs2(some).mean((2, 3)).cpu())
        mean, whole = abs2(some.mean(2)).sum((2, 3)), abs2(some).mean(2).sum((2, 3))
        powers = torch.stack([whole - mean, mean * (not setup.direct_link and not setup.parts)])
        top = powers.topk(2)
        others = top.values[..., 1] + 1e-6 * whole.amax(1) + TINY
        is_spike = top.values[..., 0] > (SPIKE + SPIKE_ENTRIES / (M * T)) * others
        places.append(torch.where(is_spike, top.indices[..., 0], -1).amax(0).cpu())
    place, power, samples = torch.cat(places), torch.cat(cells), Y.shape[2] * M
    if setup.observed is None and samples >= FEWEST and power.all():
        yield from _unsounded(power, samples, setup)
    if (place >= 0).any():
        yield Flaw(
            place >= 0,
            f"has a spike on subcarrier {listing(place[place >= 0].unique())}, such as a "
            f"receiver's leak at DC. If its samples are spoilt, {HIDE}.",
        )


def find_flaws(Y: Array, setup: Setup) -> list[Flaw]:
    """Of Y (..., [F], L, M, T) as it was given, with one flag for each capture."""
    if setup.power_only:
        return []
    Y = Y.reshape(-1, setup.F, *Y.shape[-3:])
    found = (*_without_phase(Y), *_blanks(Y, setup), *_odd_subcarriers(Y, setup))
    return [flaw for flaw in found if flaw.captures.any()]
