"""The paper family."""

from unfolded_uamp.network.paper.layer import PaperLayer
from unfolded_uamp.network.paper.network import PaperNetwork

__all__ = ["PaperLayer", "PaperNetwork"]
