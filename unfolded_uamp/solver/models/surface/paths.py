"""The path model: each channel is a few waves and a weak diffuse rest.

Its error is what the fitted unknowns took from the noise, and the signal that the atoms leave.
"""

import torch
from torch import Tensor

from unfolded_uamp.network.noise import MOST_FITTED
from unfolded_uamp.network.paths.capture import column_power
from unfolded_uamp.network.paths.noise import total
from unfolded_uamp.network.paths.state import PathState
from unfolded_uamp.network.problem import Problem
from unfolded_uamp.solver.judge.leftover import leftover
from unfolded_uamp.solver.models.surface.checked import Checked, Variance
from unfolded_uamp.system.tensors import TINY

ROUNDS = 4
"""Of the fixed point for what the diffuse fields leave."""


def _fitted(state: PathState, g_power: Tensor, h_power: Tensor, variance: Tensor) -> Tensor:
    """(B,) an unknown errs by the variance of the observations that it rests on."""
    capture = state.capture
    F, precision = capture.y.shape[1], (capture.psi / variance).sum(3) * capture.used[..., None]
    J, M = capture.used.sum(1), capture.basis.shape[1]
    fitted = state.variances.noise[:, 0] * J * (M - J) / (F * capture.psi.sum())  # the directions
    for side, power, axis in (
        (state.users, g_power[:, :, None], 1),
        (state.station, h_power[:, None], 2),
    ):
        information = (power * precision).sum(axis)
        # In a batch, a capture may leave some of the antenna directions unused.
        share = (information > 0) * side.freedom / (F * information + TINY)
        fitted = fitted + share.sum(1) * power.sum((1, 2))
    return fitted


def path_variance(problem: Problem, state: PathState, rounds: int = 0) -> Variance:
    """With `rounds`, less what the diffuse fields will find.

    A white field that is seen through independent observations keeps the share u of its variance,
    where 1 / u - 1 is the sum of their SNRs over N, with its own rest counted as noise.
    """
    (N, M, K, _), (_, g_variance, h_variance) = problem.sizes, state.variances
    g_power, h_power = column_power(state.station.channel), column_power(state.users.channel)
    psi, g_variance = state.capture.psi, g_variance * state.capture.used
    variance = total(state.variances, g_power, h_power, psi)
    fitted = _fitted(state, g_power, h_power, variance)
    both = g_variance.sum(1) * h_variance.sum(1)
    of_h, of_g = (
        g_power[:, :, None] * h_variance[:, None],
        g_variance[:, :, None] * h_power[:, None],
    )
    h_left, g_left = of_h, of_g  # (B, J, K)
    for _ in range(rounds):
        noise = variance - (of_h - h_left + of_g - g_left).unsqueeze(3) * psi
        precision = (psi / noise.clamp_min(problem.rounding * variance)).sum(3) / N
        h_left = of_h / (1 + (of_h * precision).sum(1, keepdim=True))
        g_left = of_g / (1 + (of_g * precision).sum(2, keepdim=True))
    return Variance(fitted / (M * K), (both + (h_left + g_left).sum((1, 2))) / (M * K))


def _unobserved(problem: Problem, state: PathState, noise: Tensor) -> Tensor:
    """(B,) what stays of the diffuse part in the directions that a sounding hardly observes.

    Neither the residual nor a held-out slot shows it: towards a jammer, or with like pilots.
    """
    if (sounding := problem.sounding) is None:
        return torch.zeros_like(noise)
    diffuse = path_variance(problem, state).diffuse
    odds = (noise * problem.load / (diffuse + TINY)).clamp(TINY, 1).unsqueeze(1)
    kept = torch.ones_like(noise)
    for gram in (sounding.antennas, sounding.users):
        values = torch.linalg.eigvalsh(gram).clamp_min(0) / sounding.share.unsqueeze(1)
        kept = kept * (values * (1 + odds) / (values + odds)).mean(1)
    return diffuse * (1 - kept).clamp_min(0)


def _with_crosstalk(problem: Problem, error: Tensor) -> Tensor:
    """(B,) the whole error, from the part of it that the observations show.

    Each user's atoms move by themselves. So where pilots are alike, the users' difference converges
    only as fast as it is observed, and errs by that much more.
    """
    if problem.sounding is None or problem.sounding.X is None:
        return error
    gram = problem.sounding.users
    unit = (gram.diagonal(dim1=1, dim2=2).real + TINY).rsqrt()
    values = torch.linalg.eigvalsh(gram * unit.unsqueeze(1) * unit.unsqueeze(2)).clamp_min(0)
    shown = error.unsqueeze(1)
    return torch.maximum(error, (shown / (values + shown + TINY)).mean(1))


class Paths(Checked):
    def variance(self, problem: Problem, state: PathState) -> Variance:
        return path_variance(problem, state)

    def assess(self, problem: Problem, state: PathState) -> tuple[Tensor, Tensor]:
        """The layers can take noise for a diffuse channel. They also take scattering for noise,
        where it lies outside their antenna directions. The residual tells both."""
        noise, left = state.noise_variance[:, 0], leftover(problem, state.g, state.h)
        fitted, diffuse = path_variance(problem, state, ROUNDS)
        taken_for_noise = (left.of_g - (left.residual - noise).clamp_min(0)).clamp_min(0)
        noise = noise - taken_for_noise.clamp_max(MOST_FITTED * noise)
        unseen = _unobserved(problem, state, noise)
        shown = fitted + torch.minimum(diffuse, left.most) + left.of_g
        return _with_crosstalk(problem, shown) + unseen, noise
