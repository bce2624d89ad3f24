"""Reducing a capture with raw pilots or a direct link to the plain model Y_l = G diag(Φ_l) H + W_l.

Both reductions are orthonormal, so the noise stays white and keeps its variance.
"""

from functools import cached_property

import torch
from torch import Tensor

from unfolded_uamp.api import diagnosis
from unfolded_uamp.network.problem import Pilots
from unfolded_uamp.system.signal import without_constant
from unfolded_uamp.system.tensors import energy

NEGLIGIBLE = 1e-6
"""An amplitude below this share of the largest one is rounding."""
NEARLY_ORTHOGONAL = 1.1
"""Pilots are undone after the estimate if that raises its error by less than this factor."""


def reduce_phases(Phi: Tensor, direct_link: bool) -> tuple[Tensor, Tensor, Tensor]:
    """The Φ that the solver sees, and (N,) flags of elements that are never on, or constant."""
    level = torch.view_as_real(Phi).abs().amax((0, 2))
    off = level <= NEGLIGIBLE * level.max()
    if off.all():
        raise ValueError("Phi is all zeros; it must hold reflection coefficients, not angles.")
    if not direct_link:
        return Phi, off, torch.zeros_like(off)
    if len(Phi) < 2:
        raise ValueError("A direct link needs at least 2 configurations, but Phi has 1.")
    Phi = without_constant(Phi)
    constant = (Phi.abs().amax(0) <= 10 * NEGLIGIBLE * level) & ~off
    if (constant | off).all():
        raise ValueError("No element's phase changes, so none can be told from the direct link.")
    return Phi * ~constant, off, constant


class Despreader:
    """For pilots X (K, T) that are the same in every slot. With X = U S Vᴴ, Y V holds H U S."""

    def __init__(self, X: Tensor | None) -> None:
        self.despread: Tensor | None = None
        self.doubts: list[str] = []
        self.is_oblique = False
        """Whether the users' pilots overlap so much that they must be solved for jointly."""
        if X is None:
            return
        U, S, Vh = torch.linalg.svd(X, full_matrices=False)
        rank = int((10 * NEGLIGIBLE * S[0] < S).sum())
        if rank == 0:
            raise ValueError("The pilots X are all zeros.")
        U, S, V = U[:, :rank], S[:rank], Vh[:rank].mH
        if rank == len(X):  # turn back by Uᴴ, so that orthogonal pilots keep each user's column
            self.despread, self.colour, self.uncolour = V @ U.mH, U * S @ U.mH, U / S @ U.mH
            raised = energy(self.colour / S[0]) * energy(self.uncolour * S[0])
            self.is_oblique = bool(raised.mean() > NEARLY_ORTHOGONAL)
            return
        self.despread, self.colour, self.uncolour = V, U * S, (U / S).mH
        self.doubts.append(
            f"The pilots X are rank-deficient (rank {rank} for {len(X)} users), so they cannot "
            "all be told apart and H is only a projection; send independent pilots."
        )

    def __call__(self, Y: Tensor) -> Tensor:
        return Y if self.despread is None else Y @ self.despread

    def as_received(self, H: Tensor) -> Tensor:
        return H if self.despread is None else H @ self.colour

    def per_user(self, received: Tensor) -> Tensor:
        """Undo the pilots on the last axis."""
        return received if self.despread is None else received @ self.uncolour


class FrontEnd:
    """For one Φ (L, N), at one precision and on one device."""

    def __init__(self, Phi: Tensor, direct_link: bool) -> None:
        self.mean_phases = Phi.mean(0) if direct_link else None
        reduced, off, constant = reduce_phases(Phi, direct_link)
        self.pilots = Pilots(reduced)
        self.doubts = diagnosis.angle_doubts(Phi) + diagnosis.constant_doubts(constant)
        self.doubts += diagnosis.off_doubts(off)

    @cached_property
    def twin_doubts(self) -> list[str]:
        """A known G, or a model of the surface, tells such elements apart."""
        return diagnosis.twin_doubts(self.pilots)

    @property
    def can_drop_mean(self) -> bool:
        """Whether every element's pattern is left once the mean over the slots is gone."""
        Phi = self.pilots.Phi
        swing = energy((Phi - Phi.mean(0)).mT)
        return bool((swing >= NEGLIGIBLE * self.pilots.exposure).all())

    def reduce(self, Y: Tensor) -> tuple[Tensor, Tensor | None]:
        """The plain capture, and with a direct link the mean block (..., M, K) that it lost."""
        if self.mean_phases is None:
            return Y, None
        return without_constant(Y.flatten(-2)).unflatten(-1, Y.shape[-2:]), Y.mean(-3)

    def direct(self, mean_block: Tensor, G: Tensor, H: Tensor) -> Tensor:
        """What the reflected paths leave of the mean block."""
        assert self.mean_phases is not None
        return mean_block - (G * self.mean_phases) @ H
