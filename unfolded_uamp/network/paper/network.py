"""The paper network: its start, its stack of layers, and what their controller is told."""

import math

import torch
from torch import Tensor, nn

from unfolded_uamp.network.iterative import Unfolded, constants
from unfolded_uamp.network.paper.layer import SHIFTS, PaperLayer, PaperState, PaperSteps
from unfolded_uamp.network.problem import Problem
from unfolded_uamp.network.solve import SMALL_SURFACE
from unfolded_uamp.network.steps import StepController
from unfolded_uamp.system.metrics import cascaded_energy
from unfolded_uamp.system.tensors import abs2, fixed_normal
from unfolded_uamp.system.validation import check_count

FEATURES = 10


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
