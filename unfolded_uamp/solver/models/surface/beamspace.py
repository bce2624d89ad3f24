"""The beamspace model: each channel has a spectrum over the surface's beams."""

import torch
from torch import Tensor

from unfolded_uamp.network.beamspace.layer import BeamspaceState
from unfolded_uamp.network.problem import Problem
from unfolded_uamp.solver.models.plain import least_error
from unfolded_uamp.solver.models.surface.checked import LAST_LAYERS, Checked, Variance
from unfolded_uamp.solver.models.wideband.band import on_shared_delays
from unfolded_uamp.solver.run.outcome import Outcome
from unfolded_uamp.solver.run.progress import Progress
from unfolded_uamp.solver.run.stopping import POOR_NMSE
from unfolded_uamp.system.tensors import energy

LARGEST = 400
"""At this N, its N³ takes several seconds."""


class Beamspace(Checked):
    reach = 45.0  # its posterior already counts much of what Φ does not see

    def can_win(self, problem: Problem, best: Outcome) -> Tensor:
        """Against a poor estimate, and wherever the plain model can, whose spectrum is flat."""
        is_complete = problem.band is None and problem.sounding is None
        if not is_complete or problem.sizes[0] > LARGEST:
            return torch.zeros_like(best.diverged)
        to_beat = least_error(problem, best.noise_variance).clamp_max(POOR_NMSE)
        return best.expected_nmse > to_beat

    def given(self, g: Tensor) -> None:
        return None

    def least_layers(self) -> int:
        """Its spectra sharpen slowly, by changes that hardly show."""
        return self.depth - LAST_LAYERS

    def variance(self, problem: Problem, state: BeamspaceState) -> Variance:
        """The posterior's, raised as the fit leaves fewer observations over."""
        N, M, K, _ = problem.sizes
        g_variance = state.g_covariance.diagonal(dim1=1, dim2=2).real.clamp_min(0)
        error = g_variance * (energy(state.h) + state.h_variance) + state.h_variance * energy(
            state.g
        )
        error = error.sum(1) / (N * M * K) / (1 - state.fitted[:, 0])
        return Variance(error, 0 * error)

    def fit(self, problem: Problem, progress: Progress | None = None) -> Outcome:
        if problem.band is None:
            return super().fit(problem, progress)
        return on_shared_delays(problem, lambda narrow, _: self.fit(narrow), progress)
