"""The first state: G is one atom, and H is empty.

A common shift of angle and delay can move between G and H. Putting G's first atom at zero fixes it.
"""

import math

import torch
from torch import Tensor

from unfolded_uamp.network.paths.aliases import axes_for
from unfolded_uamp.network.paths.atoms import Paths, channel
from unfolded_uamp.network.paths.axes import Axes
from unfolded_uamp.network.paths.capture import CHUNK, Capture, column_power, reduce
from unfolded_uamp.network.paths.detect import cell_energy
from unfolded_uamp.network.paths.effort import Effort
from unfolded_uamp.network.paths.gauge import in_gauge
from unfolded_uamp.network.paths.noise import LEAST_NOISE, Variances
from unfolded_uamp.network.paths.refine import Shape
from unfolded_uamp.network.paths.state import PathState, Side, with_residual
from unfolded_uamp.network.problem import Problem
from unfolded_uamp.network.sounding import reflect_each
from unfolded_uamp.system.geometry import Grid
from unfolded_uamp.system.tensors import TINY, abs2, add_diagonal, energy, fixed_normal, unit_rows

USERS = 6
"""The strongest users, in whom the first path is looked for."""
ROUNDS = 4
MOST_DIRECTIONS = 64
FEWEST_STARTS, MOST_STARTS, STARTS_TIMES_OBSERVATIONS = 2, 48, 384
"""Paths leak into each other by one over the observations of a user, so few need many starts."""
LOADING = 0.002
"""Of the largest eigenvalue. Without it, the weakest path would do as well as the strongest."""


def _peak(score: Tensor, axes: Axes) -> Tensor:
    """(..., places) the top of a parabola through the best cell of `score` (..., *grid)."""
    best = score.flatten(-3).max(-1, keepdim=True).indices
    return (axes.place(best) + axes.to_summit(score, best, in_logs=False)).squeeze(-2)


@torch.no_grad()
def _first_path(capture: Capture, axes: Axes) -> Tensor:
    """(B, J) the antenna vector, of length 1, behind which each user is most like a single atom.

    The first eigenvector would mix paths of like power, and leave no user's channel sparse. So
    from several beamformers, alternate: fit one atom to each user, then the beamformer to those.
    """
    Psi, psi = capture.Psi, capture.psi
    users = energy(capture.y).sum((1, 2)).topk(min(USERS, capture.y.shape[3])).indices
    level = (psi + psi.median()).rsqrt()  # whitens Φ
    y, Psi = (
        capture.y.take_along_dim(users[:, None, None, :, None], 3) * level,
        Psi * level[:, None],
    )
    B, F, J, K, _ = y.shape
    Psi = Psi.view(-1, Psi.shape[1] if Psi.ndim > 2 else 1, *Psi.shape[-2:])  # (B, F, I, N)
    seen = cell_energy(Psi[:, 0], torch.ones_like(psi).view(1, 1, -1), axes)
    covariance = torch.einsum("bfjki,bfcki->bjc", y, y.conj())
    loading = LOADING * covariance[:, :1, 0].real + TINY
    whitener = torch.linalg.inv_ex(add_diagonal(covariance, loading)).inverse

    S = min(max(STARTS_TIMES_OBSERVATIONS // (F * len(psi)), FEWEST_STARTS), MOST_STARTS)
    beams = fixed_normal(MOST_DIRECTIONS, MOST_STARTS, y)[:J, :S]
    beams = torch.where(torch.arange(S, device=y.device) < 2, torch.eye(J, S).to(beams), beams)
    beams = beams.expand(B, J, S)
    for _ in range(ROUNDS):
        z = torch.einsum("bjs,bfjki->bskfi", beams.conj(), y).flatten(1, 2)  # (B, S K, F, I)
        parts = z.split(max(1, CHUNK // (B * math.prod(axes.grid))), 1)
        backs = ((part.transpose(1, 2) @ Psi.conj()).transpose(1, 2) for part in parts)
        places = [_peak(abs2(axes.spectrum(back)) / seen, axes) for back in backs]
        theta = torch.nn.functional.pad(torch.cat(places, 1), (0, len(axes.shape_variance)))
        one = y.new_ones(B, S * K, 1, 1)
        atom = (channel(Paths(theta.unsqueeze(2), one, one.real), axes) @ Psi.mT).transpose(1, 2)
        gain = (atom.conj() * z).sum((2, 3)) / (energy(atom, 2) + TINY)
        fit = (gain[..., None, None] * atom).unflatten(1, (S, K))
        fit = fit * (energy(fit, 3) + TINY).rsqrt()[..., None, None, None]
        vectors = torch.einsum("bfjki,bskfi->bjs", y, fit.conj())
        beams = whitener @ vectors
    explained = (vectors.conj() * beams).real.sum(1, keepdim=True)
    vector = vectors.take_along_dim(explained.argmax(2, keepdim=True), 2)[..., 0]
    return vector * (energy(vector).unsqueeze(1) + TINY).rsqrt()


def _side(gain: Tensor, axes: Axes) -> Side:
    """One atom at zero in each group, with the gains (B, Γ, 1, T)."""
    power = abs2(gain).mean(-1, keepdim=True).expand_as(gain)
    paths = Paths(power.new_zeros(*gain.shape[:3], len(axes.delay)), gain, power)
    variance = axes.shape_variance.expand(len(gain), -1)
    shape = Shape(torch.zeros_like(variance), variance)
    return Side(
        paths,
        shape,
        channel(paths, axes),
        torch.zeros_like(power).flatten(1),
        power.new_zeros(gain.shape[:2]),
        torch.zeros_like(power[..., 0]),
    )


def _state(
    problem: Problem, capture: Capture, axes: Axes, station: Side, h_power: Tensor
) -> PathState:
    """No user has an atom yet, so all of `h_power` (B, K) is diffuse."""
    y = capture.y.detach()
    power = capture.power.mean(2) + LEAST_NOISE  # (B, J)
    floor = (capture.rest + 0.1 * power[:, 0]) / (capture.rest_count + 1)
    variances = Variances(
        floor.clamp_min(LEAST_NOISE).unsqueeze(1), power / 2, h_power + LEAST_NOISE
    )
    users = _side(y.new_zeros(len(y), y.shape[3], 1, 1), axes)
    state = PathState(capture, axes, station, users, variances, y, problem.band is not None)
    return with_residual(state)


def first_state(problem: Problem, surface: Grid, directions: int) -> PathState:
    capture = reduce(problem, directions)
    axes = axes_for(problem, surface)
    vector = _first_path(capture, axes)
    along = abs2(torch.einsum("bj,bfjki->bfki", vector.conj(), capture.y.detach())).mean((1, 3))
    size = along.mean(1, keepdim=True) + LEAST_NOISE
    station = _side((vector * size.sqrt())[:, None, None], axes)
    return _state(problem, capture, axes, station, along / size)


def state_given(problem: Problem, surface: Grid, g: Tensor) -> PathState:
    """For a known g (F, N, M), each of whose rows has a scale of its own."""
    g = unit_rows(g)
    capture = reduce(problem, MOST_DIRECTIONS, g)
    axes = axes_for(problem, surface)
    known = in_gauge(capture, g, surface)
    station = _side(known.new_zeros(len(known), 1, 1, known.shape[2]), axes)._replace(channel=known)
    h_power = abs2(capture.y).mean((1, 4)).sum(1) / (column_power(known).sum(1, True) + TINY)
    return _state(problem, capture, axes, station, h_power)._replace(knows_g=True)


def with_effort(state: PathState, effort: Effort) -> PathState:
    """Random patterns see all beams alike once they are two dozen; some rows of a DFT never do."""
    capture, is_even = state.capture, False
    if effort.even and capture.seen is None:
        ones = torch.ones_like(capture.psi).view(1, 1, -1)
        beams = cell_energy(capture.Psi.unsqueeze(0), ones, state.axes)
        is_even = bool(beams.std(correction=0) < effort.even * beams.mean())
    return state._replace(effort=effort, is_even=is_even)


def carried(state: PathState, older: Problem, problem: Problem, directions: int) -> PathState:
    """The same atoms under other observations, in the antenna directions that those show."""
    amplitude, noise = problem.ratios(older)
    station, users, before = state.station, state.users, state.capture
    g, h = (
        (side if state.wideband else side.unsqueeze(1)).detach()
        for side in (state.g, state.h * amplitude.view(-1, *[1] * (state.h.ndim - 1)))
    )
    fit = None if problem.sounding is None else reflect_each(g, h, problem.sounding.Phi.detach())
    if state.knows_g:
        capture = reduce(problem, MOST_DIRECTIONS, g, fit)
    else:
        capture = reduce(problem, directions, None, fit)

    turn = amplitude.view(-1, 1, 1) * (capture.dual.mH @ before.basis)  # (B, J', J)
    powers, overlap = abs2(turn), abs2(turn) / amplitude.square().view(-1, 1, 1)
    theta, gain, power = station.paths
    station = station._replace(
        paths=Paths(theta, gain @ turn.mT.unsqueeze(1), power @ powers.mT.unsqueeze(1)),
        channel=turn.unsqueeze(1) @ station.channel,
        freedom=(overlap @ station.freedom.unsqueeze(2))[..., 0],
    )
    # A new direction starts with all of its power diffuse.
    fresh = (1 - overlap.sum(2)).clamp_min(0) * (capture.power.mean(2) + LEAST_NOISE) / 2
    g_variance = (powers @ state.variances.g.unsqueeze(2))[..., 0] + fresh * (not state.knows_g)
    share = 1 if problem.sounding is None else problem.sounding.share.detach().unsqueeze(1)
    level = (state.noise_variance * noise.unsqueeze(1) / share).detach().clamp_min(LEAST_NOISE)
    variances = Variances(level, g_variance.detach() + TINY, state.variances.h)
    return with_residual(
        state._replace(capture=capture, station=station, users=users, variances=variances)
    )
