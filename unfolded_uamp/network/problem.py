"""The fixed inputs of every layer, scaled so that no estimator depends on the user's units."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_uamp.network.sounding import Sounding, reflect_each
from unfolded_uamp.system.band import Band
from unfolded_uamp.system.geometry import Grid
from unfolded_uamp.system.signal import mix, reflect, unknowns
from unfolded_uamp.system.tensors import TINY, abs2, energy

RANK_FLOOR = {torch.float32: 1e-9, torch.float64: 1e-13}
"""A squared singular value below this share of the largest is rounding in Φ's precision."""
STRIP = 128
"""Rows of C that are held together: enough for a product to run at its full speed."""


def _to_unit_power(z: Tensor, axes: int) -> tuple[Tensor, Tensor]:
    """Divide by the root mean power over the last `axes` axes; return that too (0 for zeros)."""
    planes = torch.view_as_real(z.resolve_conj()).flatten(-axes - 1)
    # Dividing by the peak first keeps the squares inside the range of single precision.
    peak = planes.detach().abs().amax(-1, keepdim=True)
    planes = planes / torch.where(peak > 0, peak, 1)
    root = (2 * planes.square().mean(-1, keepdim=True) + TINY).sqrt()
    return torch.view_as_complex((planes / root).view(*z.shape, 2)), (peak * root).squeeze(-1)


class Transform(NamedTuple):
    """The unitary transform Φ = U Ψ, in which Ψ has orthogonal rows. P = min(L, N)."""

    U: Tensor  # (L, P)
    Psi: Tensor  # (P, N)
    psi: Tensor  # (P,)  Σ_n |Ψ_ln|²


class Pilots:
    """What depends on Φ alone. Each part is computed on first use, then kept."""

    def __init__(self, Phi: Tensor) -> None:
        self.L, self.N = Phi.shape
        Phi, root = _to_unit_power(Phi, 2)
        self.Phi = Phi * self.N**-0.5  # (L, N), rows of unit mean energy
        self.scale = root * self.N**0.5

    @cached_property
    def exposure(self) -> Tensor:
        """(N,) the energy of each element's pattern, c_n = Σ_l |Φ_ln|²."""
        return energy(self.Phi.mT)

    @cached_property
    def hidden(self) -> int:
        """How many elements are never on."""
        return self.N - int(self.exposure.count_nonzero())

    @cached_property
    def gram(self) -> Tensor:
        """(N, N) C = ΦᴴΦ, stored by columns."""
        return (self.Phi.mT @ self.Phi.conj()).mT

    @cached_property
    def gram_strips(self) -> list[Tensor]:
        """The upper half of C, as (`STRIP`, N - first row) strips that start on the diagonal."""
        columns = self.Phi.mT.contiguous()
        starts = range(0, self.N, STRIP)
        return [columns[n : n + STRIP].conj() @ columns[n:].mT for n in starts]

    @cached_property
    def precise_gram(self) -> Tensor:
        """C in complex128, which keeps it positive semidefinite to that precision."""
        Phi = self.Phi.to(torch.complex128)
        return Phi.mH @ Phi

    @cached_property
    def likeness(self) -> Tensor:
        """(N, N) |C_nj|² / (c_n c_j): 1 for elements with one pattern, and 0 on the diagonal."""
        likeness = abs2(self.gram.mT) / (self.exposure * self.exposure[:, None] + TINY)
        return (likeness - torch.diag(likeness.diagonal())).clamp_max(1)

    @cached_property
    def transform(self) -> Transform:
        # U needs no gradient, and one through an eigendecomposition is NaN for a partial DFT.
        Phi = self.Phi.detach()
        if self.L <= self.N:
            U = torch.linalg.eigh(Phi @ Phi.mH).eigenvectors
        else:
            U = torch.linalg.svd(Phi, full_matrices=False).U
        Psi = U.mH @ self.Phi
        return Transform(U, Psi, energy(Psi))

    @cached_property
    def crowding(self) -> float:
        """The mean of Σ_j |C_nj|² / c², j ≠ n: N / L for random patterns, 0 for orthogonal ones."""
        psi, exposure = self.transform.psi, self.exposure
        return max(float(psi @ psi / (exposure @ exposure)) - 1, 0)

    @cached_property
    def rank(self) -> int:
        psi = self.transform.psi
        return int((psi > RANK_FLOOR[psi.dtype] * psi.max()).sum())


class Channels(NamedTuple):
    """An estimate in the user's units."""

    G: Tensor  # (..., M, N)
    H: Tensor  # (..., N, K)
    noise_variance: Tensor  # (...)


@dataclass(frozen=True, eq=False)
class Problem:
    """B captures at unit mean power. With `Pilots`' scaling, the channels have unit variance.

    With a `band`, Y and the channels have an axis F after B, and only the path family reads it.
    With a `sounding`, that holds the observations, at unit mean power. Y is then their
    back-projection, and `pilots` the Φ that stands for all trials and subcarriers: both only guide
    a start or a preconditioner.
    """

    Y: Tensor  # (B, L, M, K)
    scale: Tensor  # (B,) the root mean power that Y had
    pilots: Pilots
    surface: Grid | None = None
    band: Band | None = None
    mirrored: bool = False
    """Whether antennas and users have changed places."""
    matrix_free: bool = False
    """Whether to solve as on a large surface. Training sets it, to meet that form at small cost."""
    sounding: Sounding | None = None
    noise_gain: Tensor | float = 1.0
    """(B,) a usual sample's noise variance over σ², from the sounding's own scaling."""

    @classmethod
    def build(
        cls, Y: Tensor, pilots: Pilots, surface: Grid | None = None, band: Band | None = None
    ) -> "Problem":
        return cls(*_to_unit_power(Y, Y.ndim - 1), pilots, surface, band)

    @classmethod
    def sounded(
        cls,
        sounding: Sounding,
        pilots: Pilots,
        surface: Grid | None = None,
        band: Band | None = None,
    ) -> "Problem":
        """Scaled so that an entry of Z at unit power gives an observation of unit power."""
        M, K = sounding.sizes
        seen = (sounding.precision > 0).expand_as(sounding.Y).flatten(1).sum(1).clamp_min(1)
        gain = sounding.share * (sounding.Y.shape[1:3].numel() * M * K) / seen
        Y, scale = _to_unit_power(sounding.Y, 4)  # keeps the squares below in range
        precision = sounding.precision / gain.view(-1, 1, 1, 1, 1)
        sounding = replace(sounding, Y=Y, precision=precision, Phi=sounding.Phi / pilots.scale)
        Y = sounding.without_direct(Y)
        root = (sounding.power(Y) + TINY).sqrt()
        sounding = sounding.holding(Y / root.view(-1, 1, 1, 1, 1))
        Y = sounding.adjoint(sounding.Y) / sounding.share.view(-1, 1, 1, 1, 1)
        Y = Y.squeeze(1) if band is None else Y
        return cls(Y, scale * root, pilots, surface, band, sounding=sounding, noise_gain=gain)

    @cached_property
    def sizes(self) -> tuple[int, int, int, int]:
        """N, M, K, L."""
        L, M, K = self.Y.shape[-3:]
        return self.pilots.N, M, K, L

    @cached_property
    def observations(self) -> float:
        """Of one subcarrier."""
        _, M, K, L = self.sizes
        return (
            L * M * K if self.sounding is None else self.sounding.count / self.sounding.Y.shape[1]
        )

    @cached_property
    def load(self) -> float:
        """Unknowns per observation."""
        return unknowns(*self.sizes[:3]) / self.observations

    @cached_property
    def exposure(self) -> Tensor:
        """(N, 1) or (B, N, 1) the energy with which an entry of element n is observed, c_n."""
        exposure = self.pilots.exposure.unsqueeze(-1)
        return exposure if self.sounding is None else exposure * self.sounding.share.view(-1, 1, 1)

    @cached_property
    def rounding(self) -> float:
        """The least mean power that a difference of unit-power terms resolves."""
        return 4 * torch.finfo(self.Y.dtype).eps

    @cached_property
    def Q(self) -> Tensor:
        """(B, N, M, K) Y matched to each element's pattern, Q_n = Σ_l Φ*_ln Y_l."""
        return mix(self.pilots.Phi.mH, self.Y)

    @cached_property
    def precise_Q(self) -> Tensor:
        """Q in complex128, to go with `Pilots.precise_gram`."""
        return mix(self.pilots.Phi.mH.to(torch.complex128), self.Y.to(torch.complex128))

    @cached_property
    def R(self) -> Tensor:
        """(B, P, M, K) the transformed capture UᴴY."""
        return mix(self.pilots.transform.U.mH, self.Y)

    @cached_property
    def outside(self) -> Tensor:
        """(B,) the energy of Y outside the range of U. It is noise alone, and zero for L ≤ N."""
        if self.pilots.L <= self.pilots.N:
            return torch.zeros_like(self.scale)
        return energy(self.Y - mix(self.pilots.transform.U, self.R), 3)

    def residual(self, g: Tensor, h: Tensor) -> Tensor:
        """(B,) the mean power of what g and h leave unexplained."""
        if self.sounding is not None:
            return self.sounding.power(self.rest(g, h))
        return energy(self.Y - reflect(g, h, self.pilots.Phi), self.Y.ndim - 1) / self.Y[0].numel()

    def rest(self, g: Tensor, h: Tensor) -> Tensor:
        """(B, F, L, R, T) what g and h leave of the observations. A narrow band has F = 1."""
        g, h = (side.unsqueeze(1) if self.band is None else side for side in (g, h))
        if self.sounding is None:
            Z = reflect(g, h, self.pilots.Phi)
            return self.Y.reshape_as(Z) - Z
        return self.sounding.rest(reflect_each(g, h, self.sounding.Phi))

    def mirror(self) -> "Problem":
        sounding = self.sounding and self.sounding.mirror
        Y = self.Y.mT.contiguous()
        return replace(self, Y=Y, sounding=sounding, mirrored=not self.mirrored)

    def rows(self, slots: Tensor) -> "Problem":
        """The same problem on some of its slots (L',), in units of its own; see `ratios`."""
        pilots = Pilots(self.pilots.Phi[slots])
        if self.sounding is None:
            part = Problem.build(self.Y[..., slots, :, :], pilots, self.surface, self.band)
        else:
            part = Problem.sounded(self.sounding.take(2, slots), pilots, self.surface, self.band)
        return self._holding(part)

    def columns(self, elements: slice, surface: Grid, g: Tensor, h: Tensor) -> "Problem":
        """The problem of some elements, once the others' channels g and h are taken out of Y."""
        pilots, rest = Pilots(self.pilots.Phi[:, elements]), self.rest(g, h)
        if self.sounding is None:
            return self._holding(Problem.build(rest.view_as(self.Y), pilots, surface, self.band))
        sounding = replace(self.sounding, Y=rest, Phi=self.sounding.Phi[..., elements])
        return self._holding(Problem.sounded(sounding, pilots, surface, self.band))

    def _holding(self, part: "Problem") -> "Problem":
        """`part`, built from this problem's scaled values, with its scales in the user's units."""
        part.pilots.scale = part.pilots.scale * self.pilots.scale
        scale, gain = part.scale * self.scale, part.noise_gain * self.noise_gain
        return replace(part, scale=scale, noise_gain=gain, mirrored=self.mirrored)

    def ratios(self, older: "Problem") -> tuple[Tensor, Tensor]:
        """(B,) the factors that take h, and σ², from the units of `older` to this problem's."""
        ratio = torch.where(self.scale > 0, older.scale / self.scale.clamp_min(TINY**1.8), 1)
        noise = ratio.square() * older.noise_gain / self.noise_gain
        return ratio * self.pilots.scale / older.pilots.scale, noise

    def select(self, trials: Tensor) -> "Problem":
        """The same problem for some of its trials, keeping what was computed for them."""
        chosen = replace(self, Y=self.Y[trials], scale=self.scale[trials])
        if self.sounding is not None:
            gain = torch.as_tensor(self.noise_gain)[trials]
            return replace(chosen, sounding=self.sounding.take(0, trials), noise_gain=gain)
        for name in ("Q", "precise_Q", "R", "outside"):
            if name in vars(self):
                vars(chosen)[name] = vars(self)[name][trials]
        return chosen

    def restore(self, g: Tensor, h: Tensor, noise_variance: Tensor) -> Channels:
        """Undo the scaling and the mirroring. G and H each take half of the scale."""
        if self.mirrored:
            g, h = h, g
        silent = self.scale == 0  # kept out of the root, whose slope at zero is infinite
        root = ((self.scale + silent) / self.pilots.scale).sqrt() * ~silent
        root = root.view(-1, *[1] * (g.ndim - 1))
        G, H = (g.to(self.Y.dtype) * root).mT, h.to(self.Y.dtype) * root
        noise_variance = noise_variance.to(root.dtype) * self.noise_gain
        return Channels(G, H, noise_variance * self.scale * self.scale)
