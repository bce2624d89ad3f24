import numpy as np
import torch
from support import db, link, normal

from unfolded_uamp.baselines.omp import simultaneous_omp


def error_db(case, surface, offsets):
    G, H = simultaneous_omp(
        torch.tensor(case.Y), torch.tensor(case.Phi), surface, case.noise, offsets
    )
    got, truth = (np.einsum("...mn,...nk->...nmk", *pair) for pair in ((G, H), (case.G, case.H)))
    return db(np.sum(abs(got - truth) ** 2) / np.sum(abs(truth) ** 2))


def test_atoms_on_the_grid_are_found_from_few_configurations():
    rng, (row, column), f = np.random.default_rng(0), np.divmod(np.arange(32), 8), np.arange(8)

    def wave(u, v, delay):
        return np.exp(2j * np.pi * (u * row / 16 + v * column / 32 - delay * f[:, None] / 32))

    G = sum(normal(rng, 4, 1) * wave(*path)[:, None] for path in ((3, 5, 0), (9, 20, 13)))
    H = np.stack([wave(1, 2, 3), wave(7, 30, 6)], -1)
    assert error_db(link(32, 4, 2, 12, 30, G=G, H=H), (4, 8), 1e6 * f) < -35
    assert error_db(link(32, 4, 2, 20, 30, G=G[0], H=H[0]), (4, 8), None) < -25
