"""Data sets that hold only cascaded channels, with entries G[m, n] H[n, k].

Each element's M x K slice has rank one, so it gives a G and an H with that same product.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from unfolded_uamp.files.layout import arrange
from unfolded_uamp.files.limits import FileError
from unfolded_uamp.system.channels import Link, Pair
from unfolded_uamp.system.channels.recorded import StoredChannels, left_out, usable

RANK_TOLERANCE = 1e-3
"""The share of the power outside rank one. Half precision leaves 1e-7, a wrong axis 0.1."""
PROBED = 16


def factor(cascaded: np.ndarray) -> Pair:
    """G (..., M, N) and H (..., N, K) of (..., N, M, K). H's rows have unit norm, so that scaling
    each of the two to unit power does the same to their product."""
    norms = np.linalg.norm(cascaded, axis=-1, keepdims=True)
    strongest = norms.argmax(-2, keepdims=True)
    row, norm = (np.take_along_axis(x, strongest, -2)[..., 0, :] for x in (cascaded, norms))
    H = np.where(norm > 0, row / np.where(norm > 0, norm, 1), row.shape[-1] ** -0.5)
    return np.einsum("...nmk,...nk->...mn", cascaded, H.conj()), H


def _has_rank_one(cascaded: np.ndarray) -> bool:
    probe = cascaded[:PROBED].astype(complex)
    kept = np.linalg.norm(factor(probe)[0]) ** 2
    return bool(kept >= (1 - RANK_TOLERANCE) * np.linalg.norm(probe) ** 2)


@dataclass(frozen=True, eq=False)
class StoredCascades:
    """Unless `axes` spells them, the axes are told by the sizes of the system that draws."""

    array: np.ndarray
    source: str
    axes: str | None
    split: bool
    offsets_hz: np.ndarray | None
    carrier_hz: float | None
    _models: dict[tuple[int, ...], StoredChannels] = field(default_factory=dict)

    @property
    def left_out(self) -> str:
        """Only samples can be all zeros, and they lie along the first axis or the last."""
        ends = (np.moveaxis(self.array, at, 0) for at in (0, -1))
        lit = min((end.reshape(len(end), -1).any(1) for end in ends), key=np.mean)
        return left_out(np.asarray(lit), "samples")

    def _readings(self, link: Link) -> Iterator[tuple[str, np.ndarray]]:
        """Each naming that has the link's sizes, and the array as (samples, [F], N, M, K)."""
        sizes = {"N": link.N, "M": link.M, "K": link.K, "I": 2}
        order = "F" * (self.offsets_hz is not None) + "NMK"
        sizes["F"] = 1 if self.offsets_hz is None else len(self.offsets_hz)
        needed = [letter for letter in order if sizes[letter] > 1]
        shape = tuple(size for size in self.array.shape if size > 1 or self.axes)
        namings = [self.axes or ""]
        if self.axes is None:
            ways = (needed + extra for extra in ([], ["I"])[: 1 + np.isrealobj(self.array)])
            cores = ["".join(core) for way in ways for core in itertools.permutations(way)]
            namings = [axes for core in cores for axes in (core, "B" + core, core + "B")]
        for axes in namings:
            # A Khatri-Rao product has M and K on one axis.
            for pair in ("", "MK", "KM") if self.axes is None else ("",):
                stored = axes.replace(pair, "P") if pair else axes
                wanted = [(sizes | {"P": link.M * link.K}).get(letter) for letter in stored]
                own = shape + (1,) * (len(stored) - len(shape)) * bool(self.axes)
                if (pair and pair not in axes) or len(own) != len(stored):
                    continue
                if all(n in (None, size) for n, size in zip(wanted, own, strict=True)):
                    trials = iter(n for n, a in zip(own, stored, strict=True) if a == "B")
                    whole = self.array.reshape([sizes.get(a) or next(trials) for a in axes])
                    arranged = arrange(whole, axes, order)
                    if arranged.shape[-3:] == (link.N, link.M, link.K):
                        yield axes, arranged.reshape(-1, *arranged.shape[-len(order) :])

    def _model(self, link: Link) -> StoredChannels:
        described = f"{self.source} is {' x '.join(map(str, self.array.shape))}"
        sized = dict(self._readings(link))
        if not sized:
            raise FileError(
                f"{described}, which is no set of cascaded channels with N = {link.N}, M = "
                f"{link.M} and K = {link.K}{f' in the order {self.axes}' * bool(self.axes)}; set "
                "system.N, system.M and system.K to its sizes."
            )
        found = {axes: array for axes, array in sized.items() if _has_rank_one(array)}
        if not found:
            raise FileError(
                f"{described}, but as {next(iter(sized))} an element's M x K slice does not have "
                "rank one, as a cascaded channel's does; check the sizes, and give true channels, "
                "not estimates."
            )
        if len({axes.replace("K", "M") for axes in found}) > 1:  # M and K may change places
            raise FileError(f"{described}; set channel.layout to one of: {'  '.join(found)}.")
        G, H, _ = usable(*factor(next(iter(found.values()))), self.source)
        return StoredChannels(G, H, self.split, self.offsets_hz, self.carrier_hz)

    def __call__(self, link: Link, rng: np.random.Generator) -> Pair:
        if (sizes := (link.N, link.M, link.K)) not in self._models:
            self._models[sizes] = self._model(link)
        return self._models[sizes](link, rng)
