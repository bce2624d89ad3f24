"""The error to expect of an estimate, from the capture alone."""

from torch import Tensor

from unfolded_uamp.network.problem import Problem


def held_out_nmse(problem: Problem, noise: Tensor, residual: Tensor) -> Tensor:
    """(B,) the error on an unseen configuration, less the noise, over the signal."""
    fitted = (1 - residual / noise).clamp(0, 0.999)
    if problem.surface is None and problem.load >= 1:
        return noise * 0 + 1
    return (noise * fitted / (1 - fitted) / (1 - noise).clamp_min(1e-3)).clamp_max(1)
