"""What a user might plug in."""

import os
from pathlib import Path

import numpy as np
import torch
from support import normal

import unfolded_uamp as uu


def zeros(Y, Phi):
    return np.zeros((Y.shape[1], Phi.shape[1])), np.zeros((Phi.shape[1], Y.shape[2]))


def sometimes_nan(Y, Phi):
    result = uu.estimate(Y, Phi)
    return result.G * (np.nan if Y[0, 0, 0].real > 0 else 1), result.H


def stops_at_high_snr(Y, Phi):
    if os.environ.get("INTERRUPT") and uu.estimate(Y, Phi).noise_variance < 0.25:
        raise KeyboardInterrupt
    return zeros(Y, Phi)


def logged_channel(folder):
    """Rayleigh channels, with a line per training draw in a file of each process."""

    def model(link, rng):
        G, H = normal(rng, link.M, link.N), normal(rng, link.N, link.K)
        if link.split == "train":
            with (Path(folder) / f"{os.getpid()}.draws").open("a") as log:
                print(G[0, 0], file=log)
        return G, H

    return model


def broken_channel(share):
    def model(link, rng):
        broken = link.split == "train" and rng.random() < share
        return normal(rng, link.M, link.N) * (np.nan if broken else 1), normal(rng, link.N, link.K)

    return model


class WhitePrior(uu.Prior):
    """Independent elements, with a learned gain."""

    def __init__(self):
        super().__init__()
        self.log_gain = torch.nn.Parameter(torch.zeros(()))

    def start(self, power, surface):
        return power

    def covariance(self, memory, surface):
        identity = torch.eye(surface[0] * surface[1], dtype=torch.complex128)
        return self.log_gain.exp() * memory[..., None, None] * identity

    def measure(self, u, T, surface):
        return u.abs().square().sum(-1) / T.diagonal(dim1=-2, dim2=-1).real.sum(-1)

    def forward(self, memory, evidence, context):
        return memory * evidence.sqrt()
