"""How much of a path layer's work is done exactly. Every gradient always is."""

from typing import NamedTuple


class Effort(NamedTuple):
    """The defaults leave nothing out."""

    left_out: float = 0.0
    """The share of the information that a Hessian may leave out."""
    bends_from: float = 0.0
    """An atom learns a shape of its own once its worth, times the shapes' variance, is this.
    At 3, the capture fixes about a third of that shape."""
    shares_gram: bool = False
    """Whether the antenna directions share one Gram matrix, each with a factor of its own."""
    interpolates: bool = False
    """Whether a new atom starts between the cells, which saves it a Newton step."""
    sweeps: int = 4
    """Of an update of the variances."""
    tolerance: float = 3e-3
    """The share of the residual's energy at which the diffuse part's iteration stops."""
    even: float = 0.0
    """Φ counts as seeing all beams alike if their energies deviate by less than this share."""
    loading: float = 0.0
    """The least across a band. A rough Gram matrix errs most between near atoms, which then swing
    apart by steps too small to show in the residual."""


LEAN = Effort(
    left_out=0.12,
    bends_from=3,
    shares_gram=True,
    interpolates=True,
    sweeps=2,
    tolerance=0.015,
    even=0.22,
    loading=2e-3,
)
