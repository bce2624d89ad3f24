"""The block family."""

from unfolded_uamp.network.block.layer import BlockLayer
from unfolded_uamp.network.block.network import BlockNetwork

__all__ = ["BlockLayer", "BlockNetwork"]
