"""The paper layer: one iteration of Algorithm 1 of Guo et al.

Comments name the algorithm's steps. docs/method.md lists where this reading departs from the
text. Messages are kept as precisions, which stay finite for M = 1 or K = 1 under a flat prior.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from unfolded_uamp.network.iterative import Unfolded, constants
from unfolded_uamp.network.problem import Problem
from unfolded_uamp.network.solve import SMALL_SURFACE
from unfolded_uamp.network.steps import StepController, StepSizes
from unfolded_uamp.system.metrics import cascaded_energy
from unfolded_uamp.system.signal import mix
from unfolded_uamp.system.tensors import TINY, abs2, fixed_normal
from unfolded_uamp.system.validation import check_choice, check_count

PRIOR_PRECISIONS = {"gaussian": 1.0, "flat": 0.0}
FEATURES = 10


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


class PaperNetwork(Unfolded[PaperState]):
    """`depth` paper layers. Past them a tail layer repeats, which can learn only to damp.

    `hidden` is the width of the step controller; 0 leaves it out.
    """

    least_iterations = 10  # early on it can pause while a few elements are still near zero

    def __init__(
        self, depth: int = 10, prior: str = "gaussian", hidden: int = 32, learnable: bool = True
    ) -> None:
        super().__init__()
        check_count("model.depth", depth)
        check_count("model.hidden", hidden, 0)
        self.architecture = {"kind": "paper", "depth": depth, "prior": prior}
        self.architecture |= {"hidden": hidden, "learnable": learnable}
        self.depth = depth
        names = PaperSteps._fields if learnable else ()
        self.layers = nn.ModuleList(PaperLayer(prior, names) for _ in range(depth))
        self.layers.append(PaperLayer(prior, SHIFTS if learnable else ()))
        self.controller = None
        if learnable and hidden:
            self.controller = StepController(FEATURES, hidden, len(names))

    def start(self, problem: Problem, initial_h: Tensor | None = None) -> PaperState:
        N, M, K, _ = problem.sizes
        Y, B = problem.Y, len(problem.Y)
        h = fixed_normal(N, K, Y).expand(B, N, K) if initial_h is None else initial_h
        # β = 1, in units where Φ's largest entry has modulus 1.
        noise = abs2(problem.pilots.Phi).amax().expand(B, 1)
        return PaperState(
            g=Y.new_zeros(B, N, M),
            h=h,
            noise_variance=noise,
            next_noise_variance=noise,
            h_variance=noise.new_ones(B, N, K),
            s=Y.new_zeros(B, N, M, K),
            s_variance=noise.new_ones(B, 1, M, K),
            mu=torch.zeros_like(problem.R),
        )

    def _correction(self, state: PaperState, problem: Problem, index: int) -> Tensor | None:
        if self.controller is None:
            return None
        N, M, K, L = problem.sizes
        noise, psi = state.next_noise_variance.detach(), problem.pilots.transform.psi
        logs = (math.log(x) / 2 for x in (N / L, M / 16, K / 16))
        fixed = constants(noise, *logs, 2 / (1 + min(index, self.depth)))
        # Like patterns, and one strong direction of Φ, are what makes the iteration unstable.
        alike = problem.pilots.likeness.square().sum() / N if N <= SMALL_SURFACE else 0 * psi[0]
        shape = torch.stack([alike + 1e-2, psi.max() / psi.mean()]).expand(len(noise), 2)
        power = cascaded_energy(state.g, state.h).unsqueeze(-1) / (N * M * K)
        ratios = torch.cat([shape, power + 1e-2, noise / state.noise_variance], 1).detach()
        variances = torch.cat([state.s_variance.mean((2, 3)), noise], 1).detach()
        return self.controller(torch.cat([fixed, ratios.log() / 2, variances.log() / 3 + 1], 1))

    def step(self, state: PaperState, problem: Problem, index: int) -> PaperState:
        layer = self.layers[min(index, self.depth)]
        return layer(state, problem, self._correction(state, problem, index))

    def step_sizes(self, state: PaperState, problem: Problem, index: int) -> dict[str, Tensor]:
        sizes = self.layers[min(index, self.depth)].get_submodule("step_sizes")
        values = sizes(self._correction(state, problem, index), problem.scale)
        return dict(zip(PaperSteps._fields, values, strict=True))
