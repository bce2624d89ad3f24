"""The rows of a comparison: each turns one draw into an estimate."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

from torch import Tensor

from unfolded_uamp.api.estimator import estimate
from unfolded_uamp.api.networks import METHODS, choose
from unfolded_uamp.baselines.least_squares import NotApplicable
from unfolded_uamp.network.beamspace import BeamspaceNetwork
from unfolded_uamp.network.iterative import Unfolded
from unfolded_uamp.solver.networks import shared_network
from unfolded_uamp.system.simulation import Draw
from unfolded_uamp.system.validation import check_choice, check_count, check_number

PRESETS: dict[str, dict[str, Any]] = {
    "als-random": {"method": "als", "options": {"start": "random"}},
    "als-plain": {"method": "als", "options": {"start": "random", "ridge": False}},
    "beamspace": {"method": "unfolded", "surface": True},
    "beamspace-untrained": {"method": "block-uamp", "surface": True},
}
NAMES = (*METHODS, *PRESETS, "unfolded-paper", "oracle")
ORACLE_TOLERANCE = 3e-7
"""Over the SNR. An oracle that stopped early would keep some of its start, and beat the bound."""


@dataclass(frozen=True)
class BuiltIn:
    """A call of `estimate`. It is told of a direct link, and never of the channel or the noise."""

    method: str
    checkpoint: Unfolded[Any] | None = None
    surface: bool = False
    iterations: int | None = None
    tolerance: float | None = None
    options: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        choose(self.method, self.checkpoint, self.surface, self.options)
        if self.iterations is not None:
            check_count("iterations", self.iterations)
        if self.tolerance is not None:
            check_number("tolerance", self.tolerance, 0)

    def __call__(self, draw: Draw, depth: int | None) -> Any:
        return estimate(
            draw.Y[0],
            draw.Phi,
            method=self.method,
            checkpoint=self.checkpoint,
            surface=draw.surface if self.surface else None,
            direct_link=draw.direct is not None,
            iterations=depth or self.iterations,
            tolerance=0 if depth else self.tolerance,
            options=self.options,
        )


def oracle(draw: Draw, depth: int | None) -> Any:
    """ALS that starts at the true channel and knows the noise. It always runs to convergence."""
    return estimate(
        draw.Y[0],
        draw.Phi,
        method="als",
        direct_link=draw.direct is not None,
        initial_H=draw.H[0],
        tolerance=ORACLE_TOLERANCE
        * draw.noise_variance
        / float(draw.Phi.norm() ** 2 / len(draw.Phi)),
        options={"noise_variance": draw.noise_variance},
    )


@dataclass(frozen=True)
class Own:
    """A user's `function(Y, Phi) -> (G, H)` on NumPy arrays, for one capture."""

    function: Callable[..., Any]
    options: Mapping[str, Any] | None = None

    def __call__(self, draw: Draw, depth: int | None) -> Any:
        def copy(tensor: Tensor) -> Any:
            return tensor.cpu().numpy().copy()

        try:
            result = self.function(copy(draw.Y[0]), copy(draw.Phi), **(self.options or {}))
        except ValueError as error:
            raise NotApplicable(str(error)) from error
        if isinstance(result, tuple | list) and len(result) >= 2:
            result = SimpleNamespace(G=result[0], H=result[1])
        shapes = [tuple(getattr(getattr(result, name, None), "shape", ())) for name in "GH"]
        wanted = [tuple(draw.G.shape[1:]), tuple(draw.H.shape[1:])]
        if shapes != wanted:
            raise ValueError(
                f"{self.function.__name__} must return (G, H) of shapes {wanted}, not {shapes}."
            )
        return result


Method = Callable[[Draw, int | None], Any]
"""Takes one trial and a fixed depth, if there is one; returns something with G and H."""


def named(name: str, network: Unfolded[Any] | None) -> Method:
    """The row that `name` stands for, when `network` is the one under test."""
    check_choice("An entry of evaluation.methods", name, NAMES)
    has_prior = isinstance(network, BeamspaceNetwork)
    if name == "oracle":
        return oracle
    if name == "unfolded-paper":
        return BuiltIn("unfolded", shared_network("paper", True))
    if network is not None and (name == "unfolded" or (name == "beamspace" and has_prior)):
        return BuiltIn("unfolded", network, has_prior)
    if network is not None and name == "block-uamp" and has_prior:
        return BuiltIn("block-uamp", surface=True)
    return BuiltIn(**PRESETS.get(name, {"method": name}))
