"""Telling a matrix's few strong components from its white rest, without knowing the noise."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_uamp.network.edge import floors_and_edges
from unfolded_uamp.system.tensors import TINY


class Spectrum(NamedTuple):
    """Of X (B, rows, columns), on its shorter side, which has length R."""

    vectors: Tensor  # (B, R, R)
    power: Tensor  # (B, R) each eigenvalue over the longer side, the largest first
    floor: Tensor  # (B, 1) the power of the white rest
    weight: Tensor  # (B, R) the share of each component that stands out of that rest


def spectrum(X: Tensor) -> Spectrum:
    short, long = sorted(X.shape[1:])
    gram = X @ X.mH if X.shape[1] == short else X.mH @ X
    values, vectors = torch.linalg.eigh(gram.to(torch.complex128))
    values = values.flip(1).clamp_min(0)
    # The rest starts at the first eigenvalue within the Marchenko-Pastur edge of all that follow.
    floors, edges = floors_and_edges(values, long)
    floor = floors.gather(1, (values <= edges).int().argmax(1, keepdim=True)) + TINY
    # The best shrinkage of singular values in white noise, after Gavish and Donoho (2017).
    y, ratio = values / (long * floor), short / long
    weight = ((y - ratio - 1).clamp_min(0).square() - 4 * ratio).clamp_min(0).sqrt() / (y + TINY)
    figures = (part.to(X.real.dtype) for part in (values / long, floor, weight))
    return Spectrum(vectors.flip(2).to(X.dtype), *figures)
