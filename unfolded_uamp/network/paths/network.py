"""The path network: a stack of path layers that share one gate, and the diffuse part at its end."""

from torch import Tensor, nn

from unfolded_uamp.network.iterative import Unfolded
from unfolded_uamp.network.paths.diffuse import Diffuse
from unfolded_uamp.network.paths.effort import LEAN, Effort
from unfolded_uamp.network.paths.gate import Gate
from unfolded_uamp.network.paths.layer import STEPS, PathLayer, Slots
from unfolded_uamp.network.paths.start import (
    MOST_DIRECTIONS,
    carried,
    first_state,
    state_given,
    with_effort,
)
from unfolded_uamp.network.paths.state import PathState
from unfolded_uamp.network.problem import Problem
from unfolded_uamp.system.validation import check_choice, check_count, check_number

FADE = 0.25
"""Weak atoms drift towards peaks of noise for as long as they may move. So past the depth, each
layer's moves are this much shorter than the last one's."""
SHARPENED = (1, 2, 3, 4, 6, 8)
"""Before these layers the antenna directions are found again, where a sounding blurs them."""
MOST_PASSES = 4
"""Users that share a symbol take each other's errors for noise, so a layer runs once for each."""


class PathNetwork(Unfolded[PathState]):
    """`depth` path layers; past them the last one repeats, and adds no atom.

    G keeps at most `directions` antenna directions, and a user at most `slots` atoms, of which a
    layer adds at most `candidates`. `hidden` is the width of the MLPs; 0 leaves them out.
    A `lean` layer takes the shortcuts in `effort.LEAN`.
    """

    needs_surface = learns_conclusion = takes_sounding = True
    link_model = "paths"

    def __init__(
        self,
        depth: int = 12,
        directions: int = 12,
        slots: int = 32,
        candidates: int = 4,
        hidden: int = 32,
        learnable: bool = True,
        lean: bool = False,
    ) -> None:
        super().__init__()
        sizes = {"depth": depth, "directions": directions, "slots": slots, "candidates": candidates}
        for name, value in sizes.items():
            check_count(f"model.{name}", value)
        check_number("model.directions", directions, 1, MOST_DIRECTIONS)
        check_count("model.hidden", hidden, 0)
        check_choice("model.lean", lean, (True, False))
        self.architecture = {"kind": "paths", **sizes, "hidden": hidden, "learnable": learnable}
        self.architecture |= {"lean": lean}
        self.effort = LEAN if lean else Effort()
        self.depth, self.directions, self.slots = depth, directions, Slots(candidates, slots)
        self.layers = nn.ModuleList(PathLayer(learnable) for _ in range(depth))
        hidden = hidden if learnable else 0
        self.gate, self.diffuse = Gate(hidden), Diffuse(hidden)

    def start(self, problem: Problem, initial_h: Tensor | None = None) -> PathState:
        if problem.surface is None:
            raise ValueError("A path network needs the surface: give surface=(rows, columns).")
        if initial_h is not None:
            raise ValueError("A path network starts from G, so it cannot take initial_H.")
        return with_effort(first_state(problem, problem.surface, self.directions), self.effort)

    def start_from(self, problem: Problem, g: Tensor) -> PathState:
        """A state in which g (F, N, M) is known, so that the layers update only the users."""
        assert problem.surface is not None
        return with_effort(state_given(problem, problem.surface, g), self.effort)

    def step(self, state: PathState, problem: Problem, index: int) -> PathState:
        extra, index = max(0, index + 1 - self.depth), min(index, self.depth - 1)
        slots = self.slots._replace(new=0) if extra else self.slots
        stage = 2 * (index + 1) / self.depth - 1
        if index in SHARPENED and problem.sounding and not problem.sounding.keeps_directions:
            state = self.resume(state, problem, problem)
        mixed = 1 if problem.sounding is None else problem.sounding.users_per_symbol
        for _ in range(min(mixed, MOST_PASSES)):
            state = self.layers[index](state, self.gate, slots, stage, FADE**extra)
        return state

    def resume(self, state: PathState, older: Problem, problem: Problem) -> PathState:
        return carried(state, older, problem, self.directions)

    def disturbed(self, state: PathState, power: Tensor) -> PathState:
        """For a next layer that takes at least `power` (B,), of an entry of Y, for noise."""
        capture, variances = state.capture, state.variances
        level = power * capture.basis.shape[1] / capture.used.sum(1)  # all in its own directions
        count = capture.rest_count.clamp_min(1)
        capture = capture._replace(rest=capture.rest.maximum(level * count), rest_count=count)
        noise = variances.noise.maximum(level.unsqueeze(1))
        return state._replace(capture=capture, variances=variances._replace(noise=noise))

    def freedom(self, state: PathState) -> Tensor:
        return state.station.freedom.sum(1) + state.users.freedom.sum(1)

    def step_sizes(self, state: PathState, problem: Problem, index: int) -> dict[str, Tensor]:
        sizes = self.layers[min(index, self.depth - 1)].get_submodule("step_sizes")
        return dict(zip(STEPS, sizes(None, problem.scale), strict=True))

    def conclude(self, state: PathState, problem: Problem) -> PathState:
        parts = zip((state.station, state.users), self.diffuse(state), strict=True)
        station, users = (side._replace(channel=side.channel + rest) for side, rest in parts)
        return state._replace(station=state.station if state.knows_g else station, users=users)
