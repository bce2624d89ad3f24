"""Reducing a capture with raw pilots or a direct link to the plain model Y_l = G diag(Φ_l) H + W_l.

Both reductions are orthonormal, so the noise stays white and keeps its variance.
"""

import torch
from torch import Tensor

from unfolded_uamp.api import diagnosis
from unfolded_uamp.network.problem import Pilots
from unfolded_uamp.system.signal import without_constant

NEGLIGIBLE = 1e-6
"""An amplitude below this share of the largest one is rounding."""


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


class FrontEnd:
    """For one Φ (L, N) and pilots X (K, T), at one precision and on one device."""

    def __init__(self, Phi: Tensor, X: Tensor | None, direct_link: bool) -> None:
        self.mean_phases = Phi.mean(0) if direct_link else None
        reduced, off, constant = reduce_phases(Phi, direct_link)
        self.pilots = Pilots(reduced)
        self.doubts = diagnosis.angle_doubts(Phi) + diagnosis.constant_doubts(constant)
        self.doubts += diagnosis.off_doubts(off)
        self.twin_doubts = diagnosis.twin_doubts(self.pilots)
        """A known G, or a model of the surface, tells such elements apart."""
        self.despread: Tensor | None = None
        if X is not None:
            self._prepare_pilots(X)

    def _prepare_pilots(self, X: Tensor) -> None:
        """With X = U S Vᴴ, Y V holds H U S in place of H."""
        U, S, Vh = torch.linalg.svd(X, full_matrices=False)
        rank = int((10 * NEGLIGIBLE * S[0] < S).sum())
        if rank == 0:
            raise ValueError("The pilots X are all zeros.")
        U, S, V = U[:, :rank], S[:rank], Vh[:rank].mH
        if rank == len(X):  # turn back by Uᴴ, so that orthogonal pilots keep each user's column
            self.despread, self.colour, self.uncolour = V @ U.mH, U * S @ U.mH, U / S @ U.mH
            return
        self.despread, self.colour, self.uncolour = V, U * S, (U / S).mH
        self.doubts.append(
            f"The pilots X are rank-deficient (rank {rank} for {len(X)} users), so they cannot "
            "all be told apart and H is only a projection; send independent pilots."
        )

    def reduce(self, Y: Tensor) -> tuple[Tensor, Tensor | None]:
        """The plain capture, and with a direct link the mean block (..., M, K) that it lost."""
        if self.despread is not None:
            Y = Y @ self.despread
        if self.mean_phases is None:
            return Y, None
        return without_constant(Y.flatten(-2)).unflatten(-1, Y.shape[-2:]), Y.mean(-3)

    def direct(self, mean_block: Tensor, G: Tensor, H: Tensor) -> Tensor:
        """What the reflected paths leave of the mean block."""
        assert self.mean_phases is not None
        return mean_block - (G * self.mean_phases) @ H

    def as_received(self, H: Tensor) -> Tensor:
        return H if self.despread is None else H @ self.colour

    def per_user(self, received: Tensor) -> Tensor:
        """Undo the pilots on the last axis."""
        return received if self.despread is None else received @ self.uncolour
