"""The block layer's update of one factor. Written for g; the same functions give h."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_uamp.network.block.sounded import solve_sounded
from unfolded_uamp.network.problem import Problem
from unfolded_uamp.network.scalars import Scalar, at_least, inner, per_trial, total_energy
from unfolded_uamp.network.solve import prefers_gram, solve_gram, solve_iteratively
from unfolded_uamp.system.signal import contract
from unfolded_uamp.system.tensors import row_energy

CROWDING_WEIGHT = 4.0
"""Halves the unmixing where the pairs of an element overlap by a quarter in all."""


class Update(NamedTuple):
    mean: Tensor  # (B, N, M)
    variance: Tensor  # (B, N, 1)
    energy: Tensor  # (B, N, 1) ‖g_n‖²
    explained: Scalar | None  # ‖Y‖² - ‖Y - Z‖², if asked for


def update_factor(
    problem: Problem,
    Q: Tensor,
    g: Tensor,
    h: Tensor,
    diagonal: Tensor,
    ridge: Tensor,
    memory: Scalar,
    tau: Scalar,
    explain: bool = False,
) -> Update:
    """Solve (C ∘ h* hᵀ + diag(ridge)) g' = Q h* + memory ridge g; `memory` is the Onsager term.

    Q is (B, N, M, K). `diagonal`, which is c_n ‖h_n‖², and `ridge` are (B, N, 1). The second of a
    layer's two solves, that for h, is asked to `explain` Y.
    """
    pilots = problem.pilots
    # A pull towards the old value keeps a singular system solvable, and biases no fixed point.
    guard = 4 * problem.rounding * math.sqrt(pilots.N)
    pull = (memory * ridge).add(diagonal, alpha=guard) * g
    ridge = ridge.add(diagonal, alpha=guard)
    variance = (diagonal + ridge).reciprocal() * tau
    if (sounding := problem.sounding) is not None:
        sounding = sounding.mirror if explain else sounding
        mean, left = solve_sounded(sounding, pilots, h, ridge, pull, g)
        fit = (1 - per_trial(left)) * problem.observations
        return Update(mean, variance, row_energy(mean), fit)
    matched = contract(Q, h)
    rhs, gain = matched + pull, None
    if prefers_gram(problem):
        mean = solve_gram(pilots, h, ridge.squeeze(-1), rhs)
    else:
        mean, gain = solve_iteratively(problem, h, ridge.squeeze(-1), rhs, g)
    size, explained = row_energy(mean), None
    if explain:  # an exact solve gains Re g'ᴴ rhs
        rest = inner(mean, matched - pull if gain is None else -2 * pull)
        rest = rest if gain is None else rest + per_trial(gain)
        explained = rest + per_trial((ridge * size).sum(1))
    return Update(mean, variance, size, explained)


def unmix(
    problem: Problem, direction: Tensor, move: Tensor, slack: Scalar
) -> tuple[Tensor, Scalar]:
    """The further step (B, N, M) that separates elements with like patterns, and their crowding.

    Adding some g_j to g_n is almost undone by taking some h_n from h_j. With h held fixed, the
    solve therefore covers only the share 1 - ρ of the way along g_j, where ρ is the likeness of
    the two patterns. This step adds the rest, pair by pair; `direction` is g with unit rows.
    """
    likeness, N = problem.pilots.likeness, move.shape[1]
    weight = likeness * likeness / ((1 + slack) - likeness)  # (B, N, N)
    # Pairs are independent only for orthogonal g_j; as they overlap, their steps would add up.
    adjoint = direction.mH
    overlap = at_least(total_energy(torch.bmm(adjoint, direction)) - N, 0)
    crowding = overlap / max(N * (N - 1), 1) * weight.sum(-1, keepdim=True).expand(len(move), N, 1)
    weight = weight / crowding.mul(CROWDING_WEIGHT).add_(1)
    step = torch.bmm(weight * torch.bmm(move, adjoint), direction)
    return step, per_trial(crowding.sum(1)) / N
