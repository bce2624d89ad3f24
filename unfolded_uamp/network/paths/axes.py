"""The coordinates of an atom, and the grid on which atoms are searched for.

An atom is exp(j Σ_d θ_d φ_d(f, n)). Each feature φ_d is a function of the element times one of the
subcarrier, built from the column x, the row y and the frequency t, each scaled to [-1, 1]. So θ_d
is a phase at the edge of the surface or band, and two atoms are resolved at a distance of π.

    t, y, x            the delay and the two angles: an atom's place
    x² ± y², x y       a curved wavefront: its shape, with the next two
    x t, y t           squint beyond that of its angles, which are known only modulo 2π
"""

import math

import numpy as np
import torch
from torch import Tensor

from unfolded_uamp.system.band import Band
from unfolded_uamp.system.geometry import Grid
from unfolded_uamp.system.tensors import TINY

OVERSAMPLING = 2
"""Of the search grid. A peak is then within π/4 of a cell, well inside a Newton step's reach."""
CURVATURE = 0.3
"""The edge phase that a wavefront is first expected to have: about the Fraunhofer limit, π/8."""
SQUINT_ERROR = 3e-3
"""The squint of a typical atom is interpolated between subcarriers to this amplitude."""
LINEAR_SQUINT = 1.0
"""Up to this edge phase, the features x t and y t make up for a wrong alias."""
MOST_NODES = 32
SKETCH = 2
"""Subcarriers that stand for the band in a Hessian. The gradient always uses all of them."""
BINS_PER_SUBCARRIER = 8
"""Caps the lattice that holds uneven subcarriers."""
NEIGHBOURHOODS = (
    (1.5, 1.5, 1.5),
    (math.inf, 0.4, 0.4),
    (math.inf, 2, 2),
    (2, math.inf, math.inf),
    (math.inf, 1, math.inf),
)
"""For each of `Crowds`, a Gaussian's widths in resolution cells along delay, rows and columns."""
SMEAR = (-0.5, -0.25, 0.0, 0.25, 0.5)
"""Offsets from a squinting peak that are tried, as shares of the largest edge phase of squint."""


def _lattice(offsets: np.ndarray) -> tuple[np.ndarray, float]:
    """Each subcarrier's bin on an even lattice, and its spacing. It is exact for OFDM's offsets."""
    above = offsets - offsets.min()
    if len(offsets) == 1:
        return above.astype(int), 1.0
    finest = above.max() / (BINS_PER_SUBCARRIER * len(offsets))
    gap = np.diff(np.sort(above)).min()
    spacings = (gap / parts for parts in range(1, int(gap / finest) + 1))
    fits = (s for s in spacings if np.abs(above / s - np.round(above / s)).max() < 0.05)
    spacing = next(fits, finest)
    return np.round(above / spacing).astype(int), float(spacing)


def _interpolation(t: np.ndarray, phase: float) -> tuple[np.ndarray, np.ndarray]:
    """Chebyshev nodes (R,) and weights (R, F) that give exp(j a t) for |a| up to `phase`."""
    R = 1
    while 2 * (phase / 2) ** R / math.factorial(R) > SQUINT_ERROR and R < MOST_NODES:
        R += 1
    nodes = np.cos(np.pi * (np.arange(R) + 0.5) / R)
    at_nodes, at_t = (np.polynomial.chebyshev.chebvander(v, R - 1) for v in (nodes, t))
    return nodes, np.linalg.solve(at_nodes.T, at_t.T)


class Axes:
    """For one surface and band, with the real dtype and the device of `like`.

    Feature d, counted from 1, is space[space_of[d]] times time[time_of[d]]; feature 0 is 1.
    The first `places` features are the place, in the order of the axes (t, y, x) that exist.
    It holds every constant of the layers, so that they send none to the device.
    """

    def __init__(self, surface: Grid, band: Band | None, like: Tensor) -> None:
        def tensor(values: object, dtype: torch.dtype = like.dtype) -> Tensor:
            return torch.as_tensor(np.array(values), dtype=dtype, device=like.device)

        offsets = np.zeros(1) if band is None else np.asarray(band.offsets_hz)
        bins, spacing = _lattice(offsets)
        middle, half_band = (offsets.max() + offsets.min()) / 2, (bins.max() + 1) * spacing / 2
        t = (offsets - middle) / half_band
        self.sides = (int(bins.max()) + 1, *surface)
        self.grid = tuple(OVERSAMPLING * n if n > 1 else 1 for n in self.sides)
        self.bins = tensor(bins, torch.long)  # (F,)
        count = min(SKETCH, len(t))
        sketch = np.argsort(t)[(2 * np.arange(count) + 1) * len(t) // (2 * count)]
        self.sketch = tensor(sketch, torch.long)
        self.searched = [axis for axis, n in enumerate(self.sides) if n > 1]
        self.places = len(self.searched)
        sides = np.array([self.sides[axis] for axis in self.searched])
        self.period = tensor(math.pi * sides)
        strides = [math.prod(self.grid[axis + 1 :]) for axis in self.searched]
        self.strides, self.cells = tensor([strides, OVERSAMPLING * sides], torch.long)
        widths = np.array(NEIGHBOURHOODS)[:, self.searched] / sides  # in periods
        self.kernels = tensor(-0.5 / widths**2)  # (5, places)
        self.kernel_means = tensor(np.minimum(widths * math.sqrt(2 * math.pi), 1).prod(1))  # (5,)

        indices = np.divmod(np.arange(surface[0] * surface[1]), surface[1])
        slopes = [(2 * i + 1 - n) / n for i, n in zip(indices, surface, strict=True) if n > 1]
        space = [np.ones(len(indices[0])), *slopes, *self._bends(slopes, surface)]
        self.planar = 1 + len(slopes)
        """The first so many of `space` are those of a plane wave."""
        features = [(0, 1)] * (len(t) > 1) + [(s, 0) for s in range(1, len(space))]
        spread = [CURVATURE] * (len(space) - 1 - len(slopes))

        self.squint = 0.0
        """The relative change of the wavenumber at the band's edge."""
        if band is not None and band.carrier_hz is not None and len(t) > 1:
            self.squint = float(half_band / (band.carrier_hz + middle))
        nodes, weights = _interpolation(t, self.squint * math.pi * sum(surface) / 2)
        if len(nodes) > 1:
            features += [(s, 1) for s in range(1, 1 + len(slopes))]
            spread += [self.squint * math.pi * n / 2 for n in surface if n > 1]

        self.aliased = [
            index
            for index, axis in enumerate(self.searched)
            if axis > 0 and self.squint * math.pi * self.sides[axis] > LINEAR_SQUINT
        ]
        """The angles whose aliases squint so differently that no Newton step reaches them."""
        self.smear = tensor(SMEAR) * self.squint

        self.space, self.time = tensor(space), tensor([np.ones_like(t), t][: 1 + (len(t) > 1)])
        self.space_of, self.time_of = tensor([(0, 0), *features], torch.long).T
        self.shape_variance = tensor(spread).square()  # (D - places,) the prior's first value
        self.weights = tensor(weights)  # (R, F)
        # θ (D,) gives the phase over the subcarriers, and that over the elements at each node.
        self.delay = tensor([t * (s == 0) for s, _ in features]).view(-1, len(t))  # (D, F)
        along = [(nodes if w else 1 + self.squint * nodes) * (s > 0) for s, w in features]
        across = [np.outer(a, space[s]) for a, (s, _) in zip(along, features, strict=True)]
        self.across = tensor(across).view(len(features), len(nodes), len(space[0]))  # (D, R, N)

        # A product of a real and a complex tensor would convert the real one each time.
        dtype = like.dtype.to_complex()
        self.complex_space, self.complex_weights = self.space.to(dtype), self.weights.to(dtype)
        self.sketch_weights = self.complex_weights.index_select(1, self.sketch).T  # (S, R)
        self.timed_weights = self.complex_weights.unsqueeze(1) * self.time  # (R, time, F)

    @staticmethod
    def _bends(slopes: list[np.ndarray], surface: Grid) -> list[np.ndarray]:
        """The quadratic features, without their means. A sphere needs mostly the first."""
        sides = [n for n in surface if n > 1]
        squares = [s * s - np.mean(s * s) for s, n in zip(slopes, sides, strict=True) if n > 2]
        if len(squares) == 2:
            a, b = np.square(sides) / np.hypot(*np.square(sides))
            squares = [a * squares[0] + b * squares[1], b * squares[0] - a * squares[1]]
        return squares + ([slopes[0] * slopes[1]] if len(slopes) == 2 else [])

    def spectrum(self, x: Tensor) -> Tensor:
        """(..., F, N) to (..., *grid): its inner product with each cell's atom, up to a phase."""
        if len(self.bins) > 1:
            binned = x.new_zeros(*x.shape[:-2], self.sides[0], x.shape[-1])
            x = binned.index_add_(-2, self.bins, x)
        x = x.unflatten(-1, self.sides[1:])
        axes = [axis - 3 for axis in self.searched]
        return torch.fft.fftn(x, [self.grid[axis] for axis in axes], axes) if axes else x

    def from_spectrum(self, x: Tensor) -> Tensor:
        """The adjoint of `spectrum`."""
        if self.searched:
            x = torch.fft.ifftn(x, dim=[axis - 3 for axis in self.searched], norm="forward")
        x = x[..., : self.sides[0], : self.sides[1], : self.sides[2]].flatten(-2)
        return x.index_select(-2, self.bins) if len(self.bins) > 1 else x

    def place(self, cells: Tensor) -> Tensor:
        """(..., places) the θ of cells (...), counted through the flattened grid."""
        steps = cells.unsqueeze(-1) // self.strides % self.cells
        return self.wrap(steps.to(self.period.dtype) * (math.pi / OVERSAMPLING))

    def to_summit(self, score: Tensor, cells: Tensor, in_logs: bool = True) -> Tensor:
        """(..., Q, places) from `cells` (..., Q) to the tops of parabolas in `score` (..., *grid).

        A main lobe is nearly a Gaussian, so its logarithm gives the better fit.
        """
        cell = cells.unsqueeze(-1)
        at = cell // self.strides % self.cells
        beside = (cell + ((at + side) % self.cells - at) * self.strides for side in (-1, 1))
        around = torch.cat([cell, *beside], -1)
        heights = score.flatten(-3).gather(-1, around.flatten(-2)).view(around.shape)
        heights = (heights + TINY).log() if in_logs else heights
        top, before, after = heights.split([1, self.places, self.places], -1)
        shift = (after - before) / (2 * (2 * top - before - after)).clamp_min(TINY)
        return shift.clamp(-0.5, 0.5) * (math.pi / OVERSAMPLING)

    def turns(self, a: Tensor, b: Tensor) -> Tensor:
        """(..., places, P, Q) from each of a (..., P, ·) to each of b (..., Q, ·), in periods.

        The short axis comes first, because sums over a short last axis are slow.
        """
        a, b = ((x[..., : self.places] / self.period).mT.contiguous() for x in (a, b))
        apart = a.unsqueeze(-1) - b.unsqueeze(-2)
        return apart - apart.round()

    def wrap(self, place: Tensor) -> Tensor:
        """The alias of a place, or of a difference of places, that is nearest to zero."""
        return place - self.period * (place / self.period).round()
