"""The two methods that do not iterate."""

import torch
from torch import Tensor

from unfolded_uamp.baselines.least_squares import factorise, least_squares
from unfolded_uamp.network.problem import Problem
from unfolded_uamp.solver.expected import held_out_nmse
from unfolded_uamp.solver.outcome import Outcome


def solve_closed_form(problem: Problem, method: str) -> tuple[Outcome, Tensor | None]:
    """The outcome of `ls` or `krf`, and for `ls` its unfactored channel (B, N, M, K)."""
    cascaded = least_squares(problem)
    g, h, noise = factorise(problem, cascaded)
    residual, no = problem.residual(g, h), torch.zeros_like(noise, dtype=torch.bool)
    expected = held_out_nmse(problem, noise, residual)
    outcome = Outcome(g, h, noise, residual, no.long(), ~no, no, expected)
    return outcome, cascaded if method == "ls" else None
