"""The path family."""

from unfolded_uamp.network.paths.layer import PathLayer
from unfolded_uamp.network.paths.network import PathNetwork

__all__ = ["PathLayer", "PathNetwork"]
