"""What a user says of the link once, checked, and what that asks of each Y."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from unfolded_uamp.api.arrays import Array, accept, broadcast, device_of, precision_of, to_tensor
from unfolded_uamp.system.band import Band
from unfolded_uamp.system.geometry import Grid
from unfolded_uamp.system.limits import check_captures, check_limit, check_phases
from unfolded_uamp.system.validation import check_choice, check_grid


def _own_copy(array: Array) -> Array:
    return array.clone() if isinstance(array, Tensor) else array.copy()


def _accept_known(G: Any, N: int, band: Band | None) -> Array:
    shape = f"(M, {N})" if band is None else f"({len(band.offsets_hz)}, M, {N})"
    axes = 2 if band is None else 3
    G = accept("known_G", G, shape, axes)
    if G.shape[-1] != N or (band is not None and G.shape[-3] != len(band.offsets_hz)):
        advice = "transpose it" if G.shape[-2] == N else "give the G of an earlier estimate"
        raise ValueError(f"known_G must have shape {shape}, not {tuple(G.shape)}; {advice}.")
    flat = G.reshape(-1, math.prod(G.shape[-axes:]))
    if not (flat != 0).any(1).all():
        raise ValueError("known_G is all zeros; give the G of an earlier estimate.")
    # `shared_G` repeats one G for its captures, and later ones need not be as many.
    return _own_copy(G[(0,) * (G.ndim - axes)] if (flat == flat[:1]).all() else G)


@dataclass(frozen=True, eq=False)
class Setup:
    """The arrays are copies, still of the user's kind."""

    Phi: Array  # (L, N)
    X: Array | None  # (K, T)
    surface: Grid | None
    band: Band | None
    direct_link: bool
    shared_G: bool
    known_G: Array | None  # (..., [F], M, N)

    @classmethod
    def accept(
        cls,
        Phi: Any,
        X: Any,
        surface: Any,
        band: Band | None,
        direct_link: Any,
        shared_G: Any,
        known_G: Any,
    ) -> "Setup":
        Phi = accept("Phi", Phi, "(L, N)", 2, batched=False)
        L, N = Phi.shape
        check_phases(L, N)
        if X is not None:
            X = _own_copy(accept("pilots", X, "(K, T)", 2, batched=False))
            check_limit("K", X.shape[0])
            check_limit("T", X.shape[1])
        surface = None if surface is None else check_grid("surface", surface, N)
        check_choice("direct_link", direct_link, (True, False))
        check_choice("shared_G", shared_G, (True, False))
        if known_G is not None:
            if shared_G:
                raise ValueError("A known_G serves all captures already; leave out shared_G.")
            known_G = _accept_known(known_G, N, band)
        return cls(_own_copy(Phi), X, surface, band, bool(direct_link), bool(shared_G), known_G)

    @property
    def axes(self) -> int:
        """Those of Y that go into one estimate."""
        return 3 + self.shared_G + (self.band is not None)

    def _shape(self, last: str = "K") -> str:
        return f"(..., {'S, ' * self.shared_G}{'F, ' * (self.band is not None)}L, M, {last})"

    def accept_capture(self, Y: Any) -> Array:
        """Y as it came."""
        Y = accept("Y", Y, self._shape(), 3)
        (L, N), (M, K), shape = self.Phi.shape, Y.shape[-2:], tuple(Y.shape)
        if Y.ndim < self.axes:
            wanted = ["shared_G needs an axis of S captures"] * self.shared_G
            wanted += ["subcarriers needs an axis of F subcarriers"] * (self.band is not None)
            raise ValueError(
                f"{' and '.join(wanted)}: Y must be {self._shape()}, not {shape}; "
                "keep axes of length 1."
            )
        if Y.shape[-3] != L:
            raise ValueError(
                f"Y {shape} has {Y.shape[-3]} configurations but Phi {(L, N)} has {L}; "
                f"Y must be {self._shape()} and Phi (L, N)."
            )
        F = 1 if self.band is None else len(self.band.offsets_hz)
        if self.band is not None and Y.shape[-4] != F:
            raise ValueError(
                f"Y {shape} has {Y.shape[-4]} subcarriers but there are {F} offsets; "
                f"Y must be {self._shape()}, with one offset in Hz for each subcarrier."
            )
        if self.X is not None:
            K, T = self.X.shape
            if Y.shape[-1] != T:
                raise ValueError(
                    f"Y has {Y.shape[-1]} samples per block but the pilots {(K, T)} have {T}; "
                    f"Y must be {self._shape('T')} and pilots (K, T)."
                )
        if self.known_G is not None and self.known_G.shape[-2] != M:
            raise ValueError(
                f"known_G {tuple(self.known_G.shape)} has {self.known_G.shape[-2]} antennas but "
                f"Y {shape} has {M}; Y must be {self._shape()} and known_G (..., M, N)."
            )
        S = shape[-self.axes] if self.shared_G else 1
        check_captures(L, N, M, K, F, S, math.prod(shape[: -self.axes]))
        return Y

    def accept_start(self, initial_H: Any, Y: Array) -> Tensor:
        """(B, [S], [F], N, K)"""
        N, K = self.Phi.shape[1], Y.shape[-1] if self.X is None else len(self.X)
        H = accept("initial_H", initial_H, "(..., N, K)", 2)
        H = to_tensor(H, precision_of(Y), device_of(Y))
        if H.shape[-2:] != (N, K) or not H.any(-1).all():
            raise ValueError(f"initial_H must be (..., {N}, {K}) with no row of zeros.")
        H = broadcast("initial_H", H, (*Y.shape[:-3], N, K))
        return H.reshape(-1, *H.shape[1 - self.axes :])

    def known(self, index: int) -> Array:
        """(F, M, N) one of the known G, with F = 1 for a narrow band."""
        assert self.known_G is not None
        F = 1 if self.band is None else len(self.band.offsets_hz)
        return self.known_G.reshape(-1, F, *self.known_G.shape[-2:])[index]

    def chunks(self, batch: tuple[int, ...], step: int) -> Iterator[tuple[slice, int]]:
        """Runs of at most `step` estimates, each with the index of the one known G that it uses."""
        own = () if self.known_G is None else tuple(self.known_G.shape[: 1 - self.axes])
        edges, indices = [0, math.prod(batch)], [0]
        if own:
            try:
                each = np.broadcast_to(np.arange(math.prod(own)).reshape(own), batch).ravel()
            except ValueError:
                raise ValueError(
                    f"known_G holds {own} different channels, which do not fit the {batch} "
                    "captures of Y; give one, such as est.G[0]."
                ) from None
            starts = np.flatnonzero(np.diff(each, prepend=-1))
            edges, indices = [*starts.tolist(), len(each)], each[starts].tolist()
        for start, end, index in zip(edges, edges[1:], indices, strict=False):
            for first in range(start, end, step):
                yield slice(first, min(first + step, end)), index
