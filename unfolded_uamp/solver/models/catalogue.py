"""The model of the link that each network fits, by its `link_model`."""

from unfolded_uamp.solver.models.model import Iterated
from unfolded_uamp.solver.models.plain import Plain
from unfolded_uamp.solver.models.surface.beamspace import Beamspace
from unfolded_uamp.solver.models.surface.panels import Panels
from unfolded_uamp.solver.models.surface.paths import Paths

MODELS: dict[str, type[Iterated]] = {
    "plain": Plain,
    "paths": Paths,
    "beamspace": Beamspace,
    "panels": Panels,
}
