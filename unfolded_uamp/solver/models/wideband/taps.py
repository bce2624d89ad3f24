"""G and H each lie on fewer delays than their product does: D + D' dimensions beside D D'.

Estimates of single subcarriers hide that, because each has its own free scale per element. So the
scales are tied first, which shows each side's subspace across the band. Within those subspaces the
band is one narrowband problem of N D elements, and the block layer's linear solve refits it.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_uamp.network.problem import Pilots
from unfolded_uamp.network.solve import normal_matrix
from unfolded_uamp.system.signal import contract, mix, reflect
from unfolded_uamp.system.tensors import TINY, add_diagonal, energy, unit_rows

TYING_ROUNDS = 4
MOST_SWEEPS = 10
SIGNIFICANT = 1.0
"""A tap is kept if it holds this many times the error that one dimension of the band brings."""
SETTLED = 0.05
"""Sweeps end once the residual changes by this share of the noise that the fit takes up."""
MOST_UNKNOWNS = 4096
"""The largest N D, which is the size of the matrix that a sweep factors."""
GROUP_ENTRIES = 2**20


class Side(NamedTuple):
    channel: Tensor  # (F, N, M) or (F, N, K)
    taps: int


class Fit(NamedTuple):
    g: Tensor
    h: Tensor
    residual: float
    fitted: float  # unknowns per observation


def _subspace(x: Tensor, least: float) -> tuple[Tensor, Tensor]:
    """The directions (F, D) with over the share `least` of x (F, ...), and their powers (D,)."""
    x = x.flatten(1)
    tall = len(x) > x.shape[1]
    values, vectors = torch.linalg.eigh(x.mH @ x if tall else x @ x.mH)
    count = max(1, int((values > least * values.sum()).sum()))
    values, vectors = values[-count:] + TINY, vectors[:, -count:]
    return x @ vectors * values.rsqrt() if tall else vectors, values / x.shape[1]


def _tie(g: Tensor, basis: Tensor) -> Tensor:
    """g (F, N, M) with unit rows, under the scales that put most of it into the basis (F, D)."""
    scales = []
    for part in g.split(max(1, GROUP_ENTRIES // (basis.numel() * g.shape[2])), 1):
        Z = (basis.unsqueeze(-1) * part.transpose(0, 1).conj().unsqueeze(2)).flatten(2)
        tall = Z.shape[1] > Z.shape[2]
        top = torch.linalg.eigh(Z.mH @ Z if tall else Z @ Z.mH).eigenvectors[..., -1:]
        scales.append(unit_rows((Z @ top if tall else top)[..., 0]))
    return g * torch.cat(scales).mT.unsqueeze(-1)


def _refit(pilots: Pilots, Y: Tensor, g: Tensor, h: Tensor, noise: Tensor, least: float) -> Side:
    """A better g (F, N, M), from Y (F, L, M, K) and h (F, N, K): its taps, then its subspace."""
    basis, power = _subspace(g, least)
    (F, N, K), M, D = h.shape, g.shape[2], len(power)
    step = max(1, GROUP_ENTRIES // (N * max(M * K, N)))
    parts = zip(Y.split(step), h.split(step), strict=True)
    matched = torch.cat([contract(mix(pilots.Phi.mH, blocks), users) for blocks, users in parts])
    guard = 4 * torch.finfo(Y.dtype).eps

    # Tap d of element n is one more element, whose users are all those of the band.
    normal = h.new_zeros(N * D, N * D)
    for users, rows in zip(h.split(step), basis.split(step), strict=True):
        spread = torch.einsum("fd,fnk->ndfk", rows, users).reshape(N * D, -1)
        normal.addmm_(spread.conj(), spread.mT)
    normal.view(N, D, N, D).mul_(pilots.gram[:, None, :, None])
    add_diagonal(normal, (noise / power).repeat(N) + guard * normal.diagonal().real)
    rhs = torch.einsum("fd,fnm->ndm", basis.conj(), matched).flatten(0, 1)
    taps = torch.cholesky_solve(rhs, torch.linalg.cholesky_ex(normal).L)

    pairs = (taps.conj() @ taps.mT).view(N, D, N, D).permute(0, 2, 1, 3).reshape(N * N, D * D)
    taps = taps.reshape(N, D, M)
    normal = torch.cat([normal_matrix(pilots, users).flatten(1) @ pairs for users in h.split(step)])
    normal = normal.view(F, D, D)
    add_diagonal(normal, F * noise + guard * normal.diagonal(dim1=1, dim2=2).real)
    rhs = torch.einsum("ndm,fnm->fd", taps.conj(), matched)
    return Side(torch.einsum("fd,ndm->fnm", torch.linalg.solve_ex(normal, rhs).result, taps), D)


def _tied(g: Tensor, h: Tensor, error: float, least: float) -> tuple[Side, Side]:
    """The same pair under scales that vary smoothly, with g cut to its subspace."""
    unit = unit_rows(g)
    strongest = (energy(g) * energy(h) + TINY).log().sum(0).argmax()
    basis = _subspace(unit[:, strongest], error / 2)[0]  # one element's scales serve as they are
    # An element's rank across the band does not depend on the scales, so it caps the taps.
    values = (
        torch.linalg.svdvals((g * energy(h).sqrt().unsqueeze(-1)).transpose(0, 1)).square().sum(0)
    )
    rank = int((values > error * values.mean()).sum())
    for _ in range(TYING_ROUNDS):
        tied = _tie(unit, basis)
        basis = _subspace(tied, least)[0][:, -rank - 1 if rank < len(values) else 0 :]
    tied = (basis @ (basis.mH @ tied.flatten(1))).view_as(tied)
    h = h * (torch.linalg.vecdot(tied, g) / (energy(tied) + TINY)).unsqueeze(-1)
    return Side(tied, basis.shape[1]), Side(h, len(_subspace(h, least)[1]))


def fit_taps(
    pilots: Pilots, Y: Tensor, g: Tensor, h: Tensor, noise: Tensor, error: float, dimensions: float
) -> Fit | None:
    """Refit one capture Y (F, L, M, K), or return None where that has nothing to gain.

    g and h have the NMSE `error`, and come from that many `dimensions` of the band.
    """
    if g.shape[2] < h.shape[2]:  # the side with more columns shows the scales better
        fit = fit_taps(pilots, Y.mT, h, g, noise, error, dimensions)
        return fit and fit._replace(g=fit.h, h=fit.g)
    (F, N, M), K = g.shape, h.shape[2]
    least = SIGNIFICANT * error / dimensions
    one, other = _tied(g, h, error, least)
    if min(one.taps, other.taps) > dimensions - 1 or N * max(one.taps, other.taps) > MOST_UNKNOWNS:
        return None
    residual = math.inf
    for _ in range(MOST_SWEEPS):
        other = _refit(pilots, Y.mT, other.channel, one.channel, noise, least)
        one = _refit(pilots, Y, one.channel, other.channel, noise, least)
        unknowns = N * (one.taps * M + other.taps * K - 1) - F
        unknowns += sum(side.taps * (F - side.taps) for side in (one, other))
        fitted = unknowns / Y.numel()
        left = Y - reflect(one.channel[None], other.channel[None], pilots.Phi)[0]
        older, residual = residual, float(energy(left, 4)) / Y.numel()
        if not abs(older - residual) > SETTLED * fitted * noise:
            break
    return Fit(one.channel, other.channel, residual, fitted)
