"""The beamspace family."""

from unfolded_uamp.network.beamspace.layer import BeamspaceLayer
from unfolded_uamp.network.beamspace.network import BeamspaceNetwork

__all__ = ["BeamspaceLayer", "BeamspaceNetwork"]
