"""The capture as the path layer sees it, and the products that map channels to it and back.

Both its axes are turned by unitary transforms: the antennas to their strongest J directions, and
the configurations to the I singular directions of Φ. What is unknown of the channels then acts
almost like independent noise. Channels are held as (B, F, columns, N).
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_uamp.network.problem import Problem
from unfolded_uamp.system.tensors import TINY, energy

HIDDEN, GAP = 2, 3.0
"""Where the eigenvalues sink into the noise without a gap of this factor, so many more are kept.
They hold signal too, and an atom, which gathers all elements and subcarriers, finds it there."""
WEAKEST = 1e-4
"""A direction of a known G below this share of the strongest is left out."""
CHUNK = 2**19
"""Products run over a few subcarriers at a time, with this many entries: they stay in the cache."""


class Capture(NamedTuple):
    y: Tensor  # (B, F, J, K, I)
    power: Tensor  # (B, J, K) of y, as the product of the powers of g and h would give it
    basis: Tensor  # (B, M, J); a direction that a trial does not use is zero
    used: Tensor  # (B, J) 1 or 0
    Psi: Tensor  # (I, N)
    psi: Tensor  # (I,)
    rest: Tensor  # (B,) the energy of Y outside y
    rest_count: Tensor  # (B,) the observations that it is spread over


def _signal_directions(power: Tensor, long_side: int) -> Tensor:
    """(B,) how many of the falling eigenvalues (B, S) hold signal, by the Marchenko-Pastur law."""
    taken = torch.arange(power.shape[1], device=power.device)
    short, long = power.shape[1] - taken, long_side - taken
    noise = power.flip(1).cumsum(1).flip(1) / (short * long)  # if only `taken` are signal
    stands_out = power > noise * (short.sqrt() + long.sqrt()).square()
    count, last = (stands_out * (taken + 1)).max(1)
    is_close = power < GAP * power.roll(-1, 1)
    return count + HIDDEN * is_close.gather(1, last.unsqueeze(1))[:, 0]


def reduce(problem: Problem, directions: int, g: Tensor | None = None) -> Capture:
    """With a known g (F, N, M), its directions are kept, and not those that Y shows."""
    _, M, K, L = problem.sizes
    U, Psi, psi = problem.pilots.transform
    Y = problem.Y.view(len(problem.Y), -1, L, M, K)
    X = Y.detach().movedim(3, 1).flatten(2).to(torch.complex128)  # (B, M, F L K)
    covariance, (short, long) = X @ X.mH, sorted(X.shape[1:])
    if g is None:
        power, vectors = (part.flip(-1) for part in torch.linalg.eigh(covariance))
        power = power[:, :short].clamp_min(0) + problem.rounding * power[:, :1]
        # Directions of like power hide each other from the test, so any strong one is kept too.
        strong = (power > power[:, :1] / 4).sum(1)
        count = torch.maximum(_signal_directions(power, long), strong)
        count = count.clamp(1, min(directions, short))
        rest_count = (short - count) * (long - count)
    else:
        rows = g.flatten(0, 1).to(X.dtype)
        power, vectors = (part.flip(-1) for part in torch.linalg.eigh(rows.mT @ rows.conj()))
        count = (power > WEAKEST * power[0]).sum().clamp(1, directions).expand(len(Y))
        vectors, rest_count = vectors.expand(len(Y), M, M), (M - count) * X.shape[2]
    inside = torch.arange(M, device=Y.device) < count.unsqueeze(1)
    power = (vectors.conj() * (covariance @ vectors)).real.sum(1).clamp_min(0)
    rest, used = (power * ~inside).sum(1).to(psi.dtype), inside[:, : int(count.max())].to(psi.dtype)
    basis = vectors[..., : used.shape[1]].to(Y.dtype) * used.unsqueeze(1)
    y = torch.einsum("bmj,bflmk,li->bfjki", basis.conj(), Y, U.conj()).contiguous()

    if len(psi) < L:  # what Φ cannot produce is noise too
        kept = torch.einsum("bmj,bflmk->bflkj", basis.conj(), Y.detach())
        rest = rest + energy(kept - torch.einsum("bfjki,li->bflkj", y.detach(), U), 4)
        rest_count = rest_count + count * Y.shape[1] * K * (L - len(psi))
    received = energy(y.detach()).mean(1) / psi.detach().sum()
    return Capture(y, received, basis, used, Psi, psi, rest, rest_count.to(psi.dtype))


def _by_chunks(function: Callable[..., Tensor], size: int, *parts: Tensor) -> Tensor:
    chunks = (part.split(max(1, CHUNK // size), 1) for part in parts)
    return torch.cat([function(*chunk) for chunk in zip(*chunks, strict=True)], 1)


def observe(other: Tensor, own: Tensor, Psi: Tensor) -> Tensor:
    """(B, F, C, T, I) the noiseless capture of `other` (B, F, C, N) and `own` (B, F, T, N)."""
    size = other[:, 0].numel() * own.shape[2]
    return _by_chunks(lambda a, b: (a.unsqueeze(3) * b.unsqueeze(2)) @ Psi.T, size, other, own)


def back_project(other: Tensor, residual: Tensor, Psi: Tensor) -> Tensor:
    """(B, F, T, N) the adjoint of `observe` in `own`."""
    size, adjoint = other[:, 0].numel() * residual.shape[3], Psi.conj().resolve_conj()

    def project(a: Tensor, r: Tensor) -> Tensor:
        return ((r @ adjoint) * a.conj().unsqueeze(3)).sum(2)

    return _by_chunks(project, size, other, residual.contiguous())


def column_power(x: Tensor) -> Tensor:
    """(B, C) the mean power of each column of a channel (B, F, C, N)."""
    return energy(x).mean(1) / x.shape[-1]


def sketch(
    other: Tensor, weight: Tensor, Psi: Tensor, subcarriers: list[int]
) -> tuple[Tensor, Tensor]:
    """A design (B, O, N) that stands for every subcarrier, and its precisions (B, T, O).

    `weight` is (B, C, T, I). Each column of `other` keeps its mean power over the band.
    """
    some, count = other[:, subcarriers], len(subcarriers)
    scale = column_power(other) / (column_power(some) + TINY) / count
    weight = (weight * scale[..., None, None]).transpose(1, 2).flatten(2).repeat(1, 1, count)
    return (some.unsqueeze(3) * Psi).flatten(1, 3), weight
