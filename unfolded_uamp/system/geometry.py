"""Half-wavelength planar arrays. Element n is at row n // columns and column n % columns."""

import math

import numpy as np

Grid = tuple[int, int]


def squarest(size: int) -> Grid:
    """The grid of `size` elements that is nearest to a square."""
    rows = max(r for r in range(1, math.isqrt(size) + 1) if size % r == 0)
    return rows, size // rows


def steering(grid: Grid, vertical: np.ndarray, horizontal: np.ndarray) -> np.ndarray:
    """Responses (..., rows * columns) to waves with the given direction cosines (...)."""
    row, column = np.divmod(np.arange(grid[0] * grid[1]), grid[1])
    return np.exp(1j * np.pi * (vertical[..., None] * row + horizontal[..., None] * column))
