"""What a user says of the link once, checked, and what that asks of each Y."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor

from unfolded_uamp.api.arrays import (
    Array,
    accept,
    as_array,
    broadcast,
    check_finite,
    collapsed,
    device_of,
    hide,
    precision_of,
    to_tensor,
)
from unfolded_uamp.api.hardware import Hardware, accept_parts, surface_part
from unfolded_uamp.system.band import Band
from unfolded_uamp.system.geometry import Grid
from unfolded_uamp.system.limits import check_captures, check_limit, check_phases
from unfolded_uamp.system.validation import check_choice, check_panels

FEWEST_POWERS = 16
Key = tuple[int, ...]
"""Which Φ, mask, known G and hardware a trial has, each counted through its own batch axes."""


def _own_copy(array: Array) -> Array:
    return array.clone() if isinstance(array, Tensor) else array.copy()


def _accept_phases(Phi: Any) -> Array:
    Phi = as_array("Phi", Phi, "(L, N)", 2)
    check_phases(*Phi.shape[-2:])
    check_limit("capture", math.prod(Phi.shape), "The size of Phi")
    return _own_copy(collapsed(check_finite("Phi", Phi), 2))


def _accept_per_slot(name: str, value: Any, sides: str, L: int) -> Array | None:
    """A matrix, or one for each slot."""
    if value is None:
        return None
    shapes = f"({sides}) or (L, {sides})"
    array = as_array(name, value, shapes, 2)
    if array.ndim > 3 or (array.ndim == 3 and len(array) not in (1, L)):
        raise ValueError(f"{name} must have shape {shapes} with L = {L}, not {tuple(array.shape)}.")
    for key, size in zip(sides.replace("R", "M").split(", "), array.shape[-2:], strict=True):
        check_limit(key, size)
    check_limit("capture", math.prod(array.shape), f"The size of {name}")
    if name == "combiner" and not (array != 0).any():
        raise ValueError("combiner is all zeros; give each chain's weights on the antennas.")
    return _own_copy(collapsed(check_finite(name, array), 2))


def _accept_mask(observed: Any) -> Array | None:
    if observed is None:
        return None
    mask = as_array("observed", observed, "that broadcasts to Y", 0)
    check_limit("result", math.prod(mask.shape), "The size of observed")
    if not ((mask == 0) | (mask == 1)).all():
        raise ValueError("observed must hold True or False, or 1 or 0; it is a mask, not weights.")
    if not mask.any():
        raise ValueError("observed hides everything; it must be True where Y holds a value.")
    return mask != 0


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


@dataclass(frozen=True, eq=False, kw_only=True)
class Setup:
    """The arrays are copies, still of the user's kind. `accept` fills it from a user's values."""

    Phi: Array  # (..., L, N)
    X: Array | None  # ([L], K, T)
    W: Array | None  # ([L], R, M)
    observed: Array | None  # broadcasts to Y
    panels: tuple[Grid, ...] | None
    band: Band | None
    direct_link: bool
    shared_G: bool
    known_G: Array | None  # (..., [F], M, N)
    power_only: bool
    parts: tuple[str, ...]
    """Those of the hardware that are learnt."""
    hardware: Hardware | None
    """Of which only the surface's part counts."""

    def accept(self) -> "Setup":
        Phi = _accept_phases(self.Phi)
        L, N = Phi.shape[-2:]
        for name in ("direct_link", "shared_G", "power_only"):
            check_choice(name, getattr(self, name), (True, False))
        if self.known_G is not None and self.shared_G:
            raise ValueError("A known_G serves all captures already; leave out shared_G.")
        parts = accept_parts(self.parts, self.hardware, bool(self.power_only))
        setup = replace(
            self,
            Phi=Phi,
            X=_accept_per_slot("pilots", self.X, "K, T", L),
            W=_accept_per_slot("combiner", self.W, "R, M", L),
            observed=_accept_mask(self.observed),
            panels=None if self.panels is None else check_panels("surface", self.panels, N),
            direct_link=bool(self.direct_link),
            shared_G=bool(self.shared_G),
            known_G=None if self.known_G is None else _accept_known(self.known_G, N, self.band),
            power_only=bool(self.power_only),
            parts=parts,
            hardware=self.hardware
            and surface_part(self.hardware, Phi, self.F, self.band is not None),
        )
        setup._check_pairs()
        return setup

    def _check_pairs(self) -> None:
        others = {"pilots": self.X, "combiner": self.W, "known_G": self.known_G}
        given = [name for name, value in others.items() if value is not None]
        if self.power_only:
            self._check_count()
        given += ["shared_G"] * self.shared_G + ["a Phi for each subcarrier"] * self.is_dispersive
        if self.power_only and given:
            raise ValueError(
                f"power_only cannot be combined with {given[0]}, which needs the phases of Y; "
                "give one power for each configuration, antenna and user."
            )

    def _check_count(self) -> None:
        """An amplitude is one real number, and the smallest model of a link has several."""
        L, N = self.Phi.shape[-2:]
        needed = max(FEWEST_POWERS, 0 if self.panels else N + 1)
        if needed > L:
            advice = "" if self.panels else ", or give the surface if the link has few paths"
            raise ValueError(
                f"{L} configurations are too few for any model of {N} elements from power alone; "
                f"use at least {needed}, and better {(2 if self.panels else 6) * N}{advice}."
            )

    @property
    def surface(self) -> Grid | None:
        """Several panels count as one row, for all but the network that models them."""
        if self.panels is None:
            return None
        return self.panels[0] if len(self.panels) == 1 else (1, self.Phi.shape[-1])

    @property
    def F(self) -> int:
        return 1 if self.band is None else len(self.band.offsets_hz)

    @property
    def axes(self) -> int:
        """Those of Y that go into one estimate."""
        return 3 + self.shared_G + (self.band is not None)

    @property
    def is_dispersive(self) -> bool:
        """Whether Φ differs across the band."""
        return self.band is not None and self.Phi.ndim > 2 and self.Phi.shape[-3] > 1

    @property
    def own_options(self) -> list[str]:
        """Those given that only the package's own methods take."""
        given = {
            "known_G": self.known_G is not None,
            "calibrate": bool(self.parts),
            "power_only": self.power_only,
            "pilots for each slot": self.X is not None and self.X.ndim > 2,
            "combiner": self.W is not None,
            "observed": self.observed is not None,
            "Phi for each subcarrier or capture of one estimate": (
                math.prod(self.Phi.shape[1 - self.axes : -2]) > 1
            ),
        }
        return [name for name, is_given in given.items() if is_given]

    @property
    def is_sounded(self) -> bool:
        """Whether the layers themselves must know how Y was taken."""
        return bool(set(self.own_options) - {"known_G", "calibrate", "power_only"})

    def _shape(self) -> str:
        lead = f"{'S, ' * self.shared_G}{'F, ' * (self.band is not None)}"
        return f"(..., {lead}L, {'M' if self.W is None else 'R'}, {'K' if self.X is None else 'T'})"

    def sides(self, Y: Array) -> tuple[int, int]:
        """M and K."""
        M = Y.shape[-2] if self.W is None else self.W.shape[-1]
        return M, Y.shape[-1] if self.X is None else self.X.shape[-2]

    def _check_axes(self, shape: tuple[int, ...]) -> None:
        (L, N), wanted = self.Phi.shape[-2:], self._shape()
        if len(shape) < self.axes:
            needs = ["shared_G needs an axis of S captures"] * self.shared_G
            needs += ["subcarriers needs an axis of F subcarriers"] * (self.band is not None)
            raise ValueError(
                f"{' and '.join(needs)}: Y must be {wanted}, not {shape}; keep axes of length 1."
            )
        if shape[-3] != L:
            raise ValueError(
                f"Y {shape} has {shape[-3]} configurations but Phi {(L, N)} has {L}; "
                f"Y must be {wanted} and Phi (L, N)."
            )
        if self.band is not None and shape[-4] != self.F:
            raise ValueError(
                f"Y {shape} has {shape[-4]} subcarriers but there are {self.F} offsets; "
                f"Y must be {wanted}, with one offset in Hz for each subcarrier."
            )
        if self.X is not None and shape[-1] != self.X.shape[-1]:
            raise ValueError(
                f"Y has {shape[-1]} samples per block but the pilots {tuple(self.X.shape)} have "
                f"{self.X.shape[-1]}; Y must be {wanted} and pilots (K, T) or (L, K, T)."
            )
        if self.W is not None and shape[-2] != self.W.shape[-2]:
            advice = "transpose it: " if shape[-2] < self.W.shape[-2] else "give the combined Y: "
            advice *= shape[-2] == self.W.shape[-1]
            raise ValueError(
                f"Y {shape} has {shape[-2]} chains but the combiner {tuple(self.W.shape)} has "
                f"{self.W.shape[-2]}; {advice}Y must be {wanted} and combiner (R, M) or (L, R, M)."
            )
        if not _fits(self.Phi.shape[:-2], shape[:-3]):
            raise ValueError(
                f"Phi {tuple(self.Phi.shape)} does not fit Y {shape}: Phi must have shape (L, N), "
                f"or leading axes that broadcast to {shape[:-3]}."
            )
        if self.observed is not None and not _fits(self.observed.shape, shape):
            raise ValueError(
                f"observed {tuple(self.observed.shape)} does not broadcast to Y {shape}; give it "
                f"the axes {wanted}, with length 1 where it does not change."
            )

    def accept_capture(self, Y: Any) -> Array:
        """Y as it came, but for zeros where it is hidden. Sizes are checked before values."""
        Y = as_array("Y", Y, self._shape(), 3)
        shape, (L, N), (M, K) = tuple(Y.shape), self.Phi.shape[-2:], self.sides(Y)
        self._check_axes(shape)
        if self.known_G is not None and self.known_G.shape[-2] != M:
            raise ValueError(
                f"known_G {tuple(self.known_G.shape)} has {self.known_G.shape[-2]} antennas but "
                f"Y {shape} has {M}; Y must be {self._shape()} and known_G (..., M, N)."
            )
        S = shape[-self.axes] if self.shared_G else 1
        check_captures(L, N, M, K, self.F, S, math.prod(shape[: -self.axes]))
        if self.shared_G and self.own_options:  # the captures' slots then follow one another
            check_limit("capture", self.F * S * L * M * S * K, "The size of the joint sounding")
        if self.X is not None and self.W is not None and (self.direct_link or self.parts):
            check_limit("direct", M * S * K, "M K")
        Y = check_finite("Y", Y if self.observed is None else hide(Y, self.observed))
        if self.power_only:
            _check_power(Y)
        return Y

    def accept_start(self, initial_H: Any, Y: Array) -> Tensor:
        """(B, [S], [F], N, K)"""
        N, K = self.Phi.shape[-1], self.sides(Y)[1]
        H = accept("initial_H", initial_H, "(..., N, K)", 2)
        H = to_tensor(H, precision_of(Y), device_of(Y))
        if H.shape[-2:] != (N, K) or not H.any(-1).all():
            raise ValueError(f"initial_H must be (..., {N}, {K}) with no row of zeros.")
        H = broadcast("initial_H", H, (*Y.shape[:-3], N, K))
        return H.reshape(-1, *H.shape[1 - self.axes :])

    def _per_trial(self) -> list[tuple[Array | None, int]]:
        """The arrays that may differ between trials, and how many axes one trial has of each."""
        states = self.hardware and self.hardware.states
        return [
            (self.Phi, self.axes - 1),
            (self.observed, self.axes),
            (self.known_G, self.axes - 1),
            (states, self.axes - 2),
        ]

    def of_trial(self, key: Key) -> list[Array | None]:
        """Φ, the mask, the known G and the states of one trial, each with all of its axes."""
        found = []
        for (array, axes), index in zip(self._per_trial(), key, strict=True):
            own = None if array is None else (*[1] * axes, *array.shape)[-axes:]
            found.append(None if array is None or own is None else array.reshape(-1, *own)[index])
        return found

    def chunks(self, batch: tuple[int, ...], step: int) -> Iterator[tuple[slice, Key]]:
        """Runs of at most `step` estimates that have one key."""
        shapes = [() if x is None else tuple(x.shape[:-axes]) for x, axes in self._per_trial()]
        edges, keys = [0, math.prod(batch)], [[0] * len(shapes)]
        advice = (
            ("known_G", "channels", "est.G[0]"),
            ("hardware", "surfaces", "that of a single capture"),
        )
        for (name, kind, example), own in zip(advice, shapes[2:], strict=True):
            if not _fits(own, batch):
                raise ValueError(
                    f"{name} holds {own} different {kind}, which do not fit the {batch} "
                    f"captures of Y; give one, such as {example}."
                )
        if any(shapes):
            places = (np.arange(math.prod(own)).reshape(own) for own in shapes)
            each = np.stack([np.broadcast_to(place, batch).ravel() for place in places], 1)
            starts = np.flatnonzero(np.diff(each, axis=0, prepend=-1).any(1))
            edges, keys = [*starts.tolist(), len(each)], each[starts].tolist()
        for start, end, key in zip(edges, edges[1:], keys, strict=False):
            for first in range(start, end, step):
                yield slice(first, min(first + step, end)), tuple(key)


def _fits(own: tuple[int, ...], shape: tuple[int, ...]) -> bool:
    pairs = zip(reversed(own), reversed(shape), strict=False)
    return len(own) <= len(shape) and all(a in (1, b) for a, b in pairs)


def _check_power(P: Array) -> None:
    is_complex = P.is_complex() if isinstance(P, Tensor) else np.iscomplexobj(P)
    if is_complex and bool((P.imag != 0).any()):
        raise ValueError(
            "With power_only, Y must be real power, but it is complex; give abs(Y)**2, or leave "
            "out power_only to use its phases."
        )
    if bool(((P.real if is_complex else P) < 0).any()):
        raise ValueError(
            "With power_only, Y must be linear power, but it has negative values; if it is in dB "
            "or dBm, give 10**(Y / 10)."
        )
