"""What `estimate` returns."""

from dataclasses import dataclass, field

from unfolded_uamp.api.arrays import Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate:
    """Arrays of the kind, precision and units of Y; `...` is its batch shape.

    G and H are fixed only up to one complex scale per element. `cascaded()` is free of it.
    With `subcarriers`, the channels have an axis F after `...`, and the figures do not.
    """

    G: Array
    """(..., M, N)"""
    H: Array
    """(..., N, K)"""
    noise_variance: Array
    """(...) of one received sample."""
    expected_nmse: Array = None
    """(...) of the cascaded channel on a linear scale, from the capture alone."""
    iterations: Array
    """(...)"""
    converged: Array
    """(...) whether the trial stopped because it had settled."""
    diverged: Array
    """(...) whether it overflowed, or explains Y worse than zero does."""
    past_trained_depth: Array
    """(...) whether a trained network went on with its tail layer."""
    used_prior: Array
    """(...) whether the estimate that was kept used the surface."""
    direct: Array | None = None
    """(..., M, K) with `direct_link=True`."""
    _unfactored: Array | None = field(default=None, repr=False)

    def cascaded(self) -> Array:
        """(..., N, M, K) with entries G[m, n] H[n, k]; for `ls`, the least-squares solution."""
        if self._unfactored is not None:
            return self._unfactored
        return self.G.swapaxes(-1, -2)[..., None] * self.H[..., None, :]
