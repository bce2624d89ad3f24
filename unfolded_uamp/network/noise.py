"""The noise estimate that the layers and their peers share, for a capture of unit power."""

from typing import overload

from torch import Tensor

from unfolded_uamp.network.scalars import Scalar, at_most

INITIAL_NOISE = 0.1
LEAST_SIGNAL = 0.02
"""The prior keeps this share of the received power, so that an estimate can recover from zero."""
MOST_FITTED = 0.9
"""The noise estimate assumes that the fit absorbed at most this share of the noise."""


@overload
def noise_step(noise: Tensor, residual: Tensor, fitted: Scalar) -> Tensor: ...
@overload
def noise_step(noise: Scalar, residual: Scalar, fitted: Scalar) -> Scalar: ...
def noise_step(noise: Scalar, residual: Scalar, fitted: Scalar) -> Scalar:
    """Towards σ² = residual + fitted σ²: down in one jump, but up by one EM step.

    An early residual is mostly signal. Taken for noise at once, it would shrink the estimate to
    zero, which is a fixed point.
    """
    fitted = at_most(fitted, MOST_FITTED)
    return at_most(at_most(residual / (1 - fitted), residual + fitted * noise), 1)
