"""The paper layer: one iteration of Algorithm 1 of Guo et al.

Comments name the algorithm's steps. docs/method.md lists where this reading departs from the
text. Messages are kept as precisions, which stay finite for M = 1 or K = 1 under a flat prior.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from unfolded_uamp.network.problem import Problem
from unfolded_uamp.network.steps import StepSizes
from unfolded_uamp.system.signal import mix
from unfolded_uamp.system.tensors import TINY, abs2
from unfolded_uamp.system.validation import check_choice

PRIOR_PRECISIONS = {"gaussian": 1.0, "flat": 0.0}


class PaperState(NamedTuple):
    g: Tensor  # (B, N, M)
    h: Tensor  # (B, N, K)
    noise_variance: Tensor  # (B, 1) the 1/β that the last iteration used
    next_noise_variance: Tensor  # (B, 1) step 1, ready for the next iteration
    h_variance: Tensor  # (B, N, K)
    s: Tensor  # (B, N, M, K)
    s_variance: Tensor  # (B, 1, M, K)
    mu: Tensor  # (B, P, M, K)


class PaperSteps(NamedTuple):
    """Each is (B, 1, 1, 1). Untrained, the three dampings are 0 and the others 1."""

    p_variance: Tensor
    q_variance: Tensor
    noise: Tensor
    onsager: Tensor
    g_damping: Tensor
    h_damping: Tensor
    s_damping: Tensor


SCALES, SHIFTS = PaperSteps._fields[:-3], PaperSteps._fields[-3:]


class Message(NamedTuple):
    """A Gaussian as precision and precision times mean; both broadcast to (B, N, M, K)."""

    precision: Tensor
    information: Tensor


def update_factor(
    q: Message, other: Tensor, other_variance: Tensor, prior_precision: float, axis: int
) -> tuple[Tensor, Tensor, Message]:
    """Steps 6 to 8 and 13 for g (`axis` = 3), or 9 to 12 for h (`axis` = 2).

    Returns the posterior mean and variance, and the message back to each entry of s.
    """
    forward = Message(q.precision * (abs2(other) + other_variance), q.information * other.conj())
    precision = forward.precision.sum(axis, keepdim=True) + (prior_precision + TINY)
    information = forward.information.sum(axis, keepdim=True)
    floor = torch.finfo(precision.dtype).eps * precision
    backward = Message(
        torch.maximum(precision - forward.precision, floor), information - forward.information
    )
    return information / precision, 1 / precision, backward


def combine(q: Message, g: Message, h: Message) -> tuple[Tensor, Tensor]:
    """Steps 14 and 15: the mean and variance of s = g h, given q too."""
    spread = abs2(g.information) / g.precision + abs2(h.information) / h.precision + 1
    variance = 1 / (q.precision + g.precision * h.precision / spread)
    return variance * (q.information + g.information * h.information / spread), variance


class PaperLayer(nn.Module):
    """One iteration, with an optional learnable damping, Onsager weight and variance scales."""

    def __init__(self, prior: str = "gaussian", learnable: tuple[str, ...] = ()) -> None:
        super().__init__()
        check_choice("prior", prior, PRIOR_PRECISIONS)
        self.prior_precision = PRIOR_PRECISIONS[prior]
        self.step_sizes = StepSizes(SCALES, SHIFTS, learnable)

    def forward(
        self, state: PaperState, problem: Problem, correction: Tensor | None = None
    ) -> PaperState:
        _, Psi, psi = problem.pilots.transform
        steps = PaperSteps(*(s[..., None, None] for s in self.step_sizes(correction, psi)))
        noise = steps.noise * state.next_noise_variance[..., None, None]

        # Steps 2 and 3, on (B, P, M, K).
        p_variance = steps.p_variance * psi[:, None, None] * state.s_variance
        mu_variance = 1 / (p_variance + noise)
        mu = mu_variance * (problem.R - mix(Psi, state.s) + steps.onsager * p_variance * state.mu)

        # Steps 4 and 5, on (B, N, M, K). The variance is averaged over the antennas.
        q_variance = 1 / (mix(abs2(Psi).T, mu_variance) + TINY)
        q_precision = 1 / (steps.q_variance * q_variance.mean(2, keepdim=True))
        q = Message(q_precision, q_precision * (state.s + q_variance * mix(Psi.mH, mu)))

        old_g, old_h = state.g.unsqueeze(3), state.h.unsqueeze(2)
        prior = self.prior_precision
        g, g_variance, from_g = update_factor(q, old_h, state.h_variance.unsqueeze(2), prior, 3)
        g = g + steps.g_damping * (old_g - g)
        h, h_variance, from_h = update_factor(q, g, g_variance, prior, 2)
        h = h + steps.h_damping * (old_h - h)

        s, s_variance = combine(q, from_g, from_h)
        s = s + steps.s_damping * (state.s - s)

        # Steps 17 and 1, using r - ẑ = σ² μ and ν_z = σ² ν_p ν_μ.
        misfit = (noise * (noise * abs2(mu) + p_variance * mu_variance)).sum((1, 2, 3))
        next_noise = (misfit + problem.outside) / problem.Y[0].numel()
        return PaperState(
            g.squeeze(3),
            h.squeeze(2),
            state.next_noise_variance,
            next_noise.clamp_min(problem.rounding**2).unsqueeze(-1),
            h_variance.squeeze(2),
            s,
            s_variance.mean(1, keepdim=True),  # step 16
            mu,
        )
