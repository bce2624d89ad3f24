"""The two methods that do not iterate."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfolded_uamp.baselines.least_squares import factorise, least_squares
from unfolded_uamp.network.edge import noise_edge
from unfolded_uamp.network.noise import LEAST_SIGNAL
from unfolded_uamp.network.problem import Problem
from unfolded_uamp.solver.models.model import Model
from unfolded_uamp.solver.models.wideband.subcarriers import one_by_one
from unfolded_uamp.solver.run.outcome import Outcome
from unfolded_uamp.solver.run.progress import Progress
from unfolded_uamp.system.tensors import TINY, energy


def _expected(problem: Problem, cascaded: Tensor, noise: Tensor, method: str) -> Tensor:
    """(B,) the noise that Φ⁺ lets through. It can exceed 1, since neither method shrinks."""
    N, M, K, _ = problem.sizes
    if problem.load >= 1:  # nothing is left to measure the noise by
        return torch.full_like(noise, math.nan)
    error = noise * problem.pilots.transform.psi.reciprocal().sum() / N
    # Where the error swamps the channel, the capture's own power is the better guide.
    power = energy(cascaded, 3) / (N * M * K) - error
    power = torch.where(power > error, power, (1 - noise).clamp_min(LEAST_SIGNAL))
    # A rank-one fit keeps the noise along the channel, and at worst that of the largest noise mode.
    along, largest = (M + K - 1) / (M * K), min(noise_edge(M, K) / (M * K), 1)
    lost = along * error / (along * error + power + TINY)
    kept = 1 if method == "ls" else along + lost * (largest - along)
    return kept * error / (power + TINY)


@dataclass
class ClosedForm(Model):
    """The plain model by `ls` or `krf`, one subcarrier at a time."""

    method: str

    def _narrowband(self, problem: Problem) -> Outcome:
        cascaded = least_squares(problem)
        g, h, noise = factorise(problem, cascaded)
        residual, no = problem.residual(g, h), torch.zeros_like(noise, dtype=torch.bool)
        expected = _expected(problem, cascaded, noise, self.method)
        return Outcome(g, h, noise, residual, no.long(), ~no, no, expected)

    def fit(self, problem: Problem, progress: Progress | None = None) -> Outcome:
        if problem.band is None:
            return self._narrowband(problem)
        return one_by_one(problem, lambda narrow, _: self._narrowband(narrow), progress)


def unfactored(problem: Problem) -> Tensor:
    """(B, [F], N, M, K) the answer of `ls` itself, in the units of the capture."""
    flat = replace(problem, Y=problem.Y.flatten(0, -4), band=None)
    cascaded = least_squares(flat).unflatten(0, problem.Y.shape[:-3])
    return cascaded * (problem.scale / problem.pilots.scale).view(-1, *[1] * (cascaded.ndim - 1))
