"""Several panels, each with the path model."""

import torch

from unfolded_uamp.network.panels import PanelState
from unfolded_uamp.network.problem import Problem
from unfolded_uamp.solver.models.surface.checked import Checked, Variance
from unfolded_uamp.solver.models.surface.paths import path_variance


class Panels(Checked):
    def variance(self, problem: Problem, state: PanelState) -> Variance:
        """Their fitted noise adds up. Each takes all that the atoms leave for its diffuse part."""
        each = [
            torch.stack(path_variance(part, own)) * problem.ratios(part)[1]
            for part, own in filter(None, state.panels)
        ]
        fitted, diffuse = torch.stack(each).unbind(1)
        return Variance(fitted.sum(0), diffuse.mean(0))
