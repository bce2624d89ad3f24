"""Channel models that replay a user's data. `files.channels` reads them from disk."""

from dataclasses import dataclass

import numpy as np

from unfolded_uamp.system.channels import Link, Pair, unit_power
from unfolded_uamp.system.geometry import Grid, steering

TENTHS = {"train": (0, 7), "validation": (7, 8), "test": (8, 10)}
"""Each split's part of a data set, so that no test channel was trained on."""


def _share(count: int, split: str, divide: bool) -> range:
    """The samples that `split` may draw."""
    if divide and count >= 10:
        low, high = TENTHS[split]
        return range(count * low // 10, count * high // 10)
    if divide and split != "test":
        raise ValueError(
            f"{count} channels are too few to hold some out from training; "
            "give 10 or more, or set channel.split=false."
        )
    return range(count)


@dataclass(frozen=True, eq=False)
class StoredChannels:
    """Draws one of the pairs G (samples, M, N) and H (samples, N, K)."""

    G: np.ndarray
    H: np.ndarray
    split: bool = True

    def __call__(self, link: Link, rng: np.random.Generator) -> Pair:
        (M, N), K = self.G.shape[1:], self.H.shape[2]
        if (link.N, link.M, link.K) != (N, M, K):
            raise ValueError(
                f"The channel file has other sizes: set system.N={N} system.M={M} system.K={K}."
            )
        sample = rng.choice(_share(len(self.G), link.split, self.split))
        return unit_power(self.G[sample]), unit_power(self.H[sample])


@dataclass(frozen=True, eq=False)
class RayTraced:
    """Builds G, and H for K users drawn at random, from lists of paths.

    A path is a row: phase (degrees), delay, power (dBm), arrival azimuth and elevation, departure
    azimuth and elevation (degrees). Paths run from the base station to the surface, and from the
    surface to a user. The surface lies in the x-z plane, the base station in the y-z plane, and
    both have their rows along z.
    """

    station_paths: np.ndarray
    user_paths: list[np.ndarray]
    split: bool = False

    @staticmethod
    def _gains(paths: np.ndarray) -> np.ndarray:
        return 10 ** ((paths[:, 2] - 30) / 20) * np.exp(1j * np.deg2rad(paths[:, 0]))

    @staticmethod
    def _response(grid: Grid, angles_deg: np.ndarray, along_x: bool) -> np.ndarray:
        azimuth, elevation = np.deg2rad(angles_deg).T
        horizontal = np.cos(elevation) * (np.cos(azimuth) if along_x else np.sin(azimuth))
        return steering(grid, np.sin(elevation), horizontal)

    def __call__(self, link: Link, rng: np.random.Generator) -> Pair:
        users = _share(len(self.user_paths), link.split, self.split)
        if len(users) < link.K:
            raise ValueError(
                f"The path lists offer {len(users)} users; set system.K to that or less."
            )
        paths = self.station_paths
        station = self._response(link.antennas, paths[:, 5:7], along_x=False)
        G = station.T * self._gains(paths) @ self._response(link.surface, paths[:, 3:5], True)
        chosen = (self.user_paths[user] for user in rng.choice(users, link.K, replace=False))
        H = [self._gains(p) @ self._response(link.surface, p[:, 5:7], True) for p in chosen]
        return unit_power(G), unit_power(np.stack(H, axis=1))
