"""A synthetic model of a real link: few paths, each with an angle, a delay and a range."""

from dataclasses import dataclass

import numpy as np

from unfolded_uamp.system.channels import Link, Pair
from unfolded_uamp.system.rays import LIGHT, Rays, Scene, render
from unfolded_uamp.system.tensors import complex_normal
from unfolded_uamp.system.validation import check_choice, check_number, check_range

Range = tuple[float, float]


def _log_uniform(rng: np.random.Generator, limits: Range, size: int = 1) -> np.ndarray:
    return np.exp(rng.uniform(np.log(limits[0]), np.log(limits[1]), size))


def _unit_vectors(angles: np.ndarray) -> np.ndarray:
    """(P, 3) from (P, 2) elevations and azimuths."""
    up, around = angles.T
    return np.stack([np.cos(up) * np.sin(around), np.cos(up) * np.cos(around), np.sin(up)], -1)


@dataclass(frozen=True)
class _Site:
    """What the links of one scene have in common, as seen from one array."""

    centre: np.ndarray  # (2,) the mean elevation and azimuth
    width: np.ndarray  # (2,) half of the sector that the paths come from

    @classmethod
    def draw(cls, rng: np.random.Generator, elevation_deg: Range, azimuth_deg: Range) -> "_Site":
        width = np.deg2rad([*_log_uniform(rng, elevation_deg), *_log_uniform(rng, azimuth_deg)]) / 2
        return cls(rng.uniform(-0.5, 0.5, 2) * (np.pi / 2 - width), width)

    def angles(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return self.centre + self.width * rng.uniform(-1, 1, (count, 2))


@dataclass(frozen=True)
class Multipath:
    """A line of sight and clusters of rays. Each range [low, high] is drawn from per scene."""

    clusters: tuple[int, int] = (2, 12)
    rays: tuple[int, int] = (1, 4)
    """Rays in each cluster."""
    spread_deg: Range = (0.0, 5.0)
    """Standard deviation of a ray's angles about its cluster's."""
    k_factor_db: Range = (0.0, 15.0)
    """The line of sight over all clusters together."""
    blocked: float = 0.2
    """The chance that a link has no line of sight."""
    decay_db: Range = (10.0, 30.0)
    """Cluster powers are uniform in dB over this much."""
    shared: Range = (0.0, 0.6)
    """The chance that a cluster is a scatterer that all users have in common."""
    elevation_deg: Range = (15.0, 120.0)
    azimuth_deg: Range = (60.0, 170.0)
    """The sector that paths come from."""
    distance_m: Range = (10.0, 150.0)
    """From the surface to the base station, and to each user."""
    delay_spread_s: Range = (1e-8, 1.5e-7)
    """The mean delay of a cluster behind the line of sight."""
    spherical: bool = True

    def __post_init__(self) -> None:
        least = {"clusters": 0, "rays": 1, "spread_deg": 0, "k_factor_db": -100, "decay_db": 0}
        least |= {"shared": 0}
        for name, value in least.items():
            check_range(f"channel.{name}", getattr(self, name), value)
        for name in ("elevation_deg", "azimuth_deg", "distance_m", "delay_spread_s"):
            check_range(f"channel.{name}", getattr(self, name), 1e-12)
        check_number("channel.blocked", self.blocked, 0, 1)
        check_choice("channel.spherical", self.spherical, (True, False))

    def scene(self, link: Link, rng: np.random.Generator) -> Scene:
        surface, station = (_Site.draw(rng, self.elevation_deg, self.azimuth_deg) for _ in range(2))
        clusters, rays = (int(rng.integers(a, b + 1)) for a, b in (self.clusters, self.rays))
        spread, delay_spread = (
            np.deg2rad(rng.uniform(*self.spread_deg)),
            _log_uniform(rng, self.delay_spread_s),
        )
        scatterers, shared = surface.angles(rng, 1 + clusters), rng.uniform(*self.shared)
        repeats = [1] + [rays] * clusters  # the line of sight comes first

        def directions(centres: np.ndarray) -> np.ndarray:
            angles = centres.repeat(repeats, 0)
            return _unit_vectors(angles + spread * rng.standard_normal(angles.shape))

        def paths() -> Rays:
            power = 10 ** (-rng.uniform(*self.decay_db) * rng.random(clusters) / 10)
            power /= power.sum() * rays * 10 ** (rng.uniform(*self.k_factor_db) / 10)
            sight = np.exp(2j * np.pi * rng.random()) * (
                rng.random() >= self.blocked or not clusters
            )
            gain = np.sqrt(power).repeat(rays) * complex_normal(rng, clusters * rays)
            common = (rng.random(1 + clusters) < shared) & (np.arange(1 + clusters) > 0)
            centres = np.where(common[:, None], scatterers, surface.angles(rng, 1 + clusters))
            excess = np.append(0, rng.exponential(delay_spread, clusters)).repeat(repeats)
            length = _log_uniform(rng, self.distance_m) + LIGHT * excess * rng.uniform(
                0.9, 1.1, len(excess)
            )
            # A wall mirrors the source; behind a scatterer the wave starts anew, and nearer.
            source = length * np.where(common, rng.uniform(0.3, 1, len(common)), 1).repeat(repeats)
            source = source if self.spherical else np.inf * source
            return Rays(np.append(sight, gain), length / LIGHT, directions(centres), source)

        return Scene(
            paths(), directions(station.angles(rng, 1 + clusters)), [paths() for _ in range(link.K)]
        )

    def __call__(self, link: Link, rng: np.random.Generator) -> Pair:
        return render(self.scene(link, rng), link)
