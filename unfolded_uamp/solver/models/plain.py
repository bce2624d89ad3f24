"""The plain model: G and H are any matrices."""

from dataclasses import replace

from torch import Tensor

from unfolded_uamp.network.problem import Problem
from unfolded_uamp.solver.models.model import Iterated
from unfolded_uamp.solver.models.shared_g import solve_stacked
from unfolded_uamp.solver.models.wideband.band import delay_dimensions, on_shared_delays
from unfolded_uamp.solver.models.wideband.subcarriers import one_by_one
from unfolded_uamp.solver.run.outcome import Outcome
from unfolded_uamp.solver.run.progress import Progress
from unfolded_uamp.system.tensors import TINY


def least_error(problem: Problem, noise: Tensor) -> Tensor:
    """(B,) about the least NMSE without a prior: the bound for orthogonal patterns, shrunk.

    Fewer patterns than elements cannot be orthogonal, and then each side's error feeds the other.
    """
    load: Tensor | float = problem.load
    if problem.band is not None:
        load = load * delay_dimensions(problem) / problem.Y.shape[1]
    elif problem.pilots.L < problem.pilots.N and problem.load < 1:
        load = load / (1 - load)
    error = noise * load / (1 - noise + TINY).clamp_min(TINY)
    return (error / (1 + error)).clamp_min(1 - 1 / problem.load)


class Plain(Iterated):
    """Across a band, the subcarriers share their delays."""

    def _narrowband(self, narrow: Problem, places: Tensor) -> Outcome:
        start = None if self.initial_h is None else self.initial_h.flatten(0, 1)[places]
        return solve_stacked(self.network, narrow, self.limits, start)

    def can_win(self, problem: Problem, best: Outcome) -> Tensor:
        """With one user or antenna it costs one SVD, and the others' noise is not to be trusted."""
        is_cheap = min(problem.sizes[1:3]) == 1 and problem.band is None and not problem.sounding
        return (least_error(problem, best.noise_variance) < best.expected_nmse) | is_cheap

    def fit(self, problem: Problem, progress: Progress | None = None) -> Outcome:
        if problem.surface is not None and not self.uses_surface:
            problem = replace(problem, surface=None)
        if problem.band is None:
            return solve_stacked(self.network, problem, self.limits, self.initial_h, progress)
        return on_shared_delays(problem, self._narrowband, progress)


class Published(Plain):
    """The published methods take one subcarrier at a time."""

    def fit(self, problem: Problem, progress: Progress | None = None) -> Outcome:
        if problem.band is None:
            return super().fit(problem, progress)
        return one_by_one(problem, self._narrowband, progress)
