import itertools

import numpy as np
import pytest
from support import link, normal

import unfolded_uamp as uu


def plain_rate(G, H, phases, noise, D=0):
    E = D + G @ np.diag(phases) @ H
    return np.log2(np.linalg.det(np.eye(len(E)) + E @ E.conj().T / noise).real)


def test_the_sum_rate_is_the_log_determinant():
    case = link()
    D = normal(np.random.default_rng(1), 6, 4)
    rate = uu.sum_rate(case.G, case.H, case.Phi[0], 3.0, direct=D)
    assert rate == pytest.approx(plain_rate(case.G, case.H, case.Phi[0], 3.0, D))


def test_one_antenna_and_user_align_every_path_with_the_direct_one():
    case, D = link(M=1, K=1), np.array([[2j]])
    phases = uu.best_phases(case.G, case.H, 1.0, direct=D)
    best = np.log2(1 + (2 + np.sum(abs(case.G[0] * case.H[:, 0]))) ** 2)
    assert plain_rate(case.G, case.H, phases, 1.0, D) == pytest.approx(best, rel=1e-3)


@pytest.mark.parametrize(("N", "bits"), [(8, 1), (5, 2)])
def test_quantised_phases_come_close_to_exhaustive_search(N, bits):
    case = link(N=N, M=3, K=2, batch=(5,))
    phases = uu.best_phases(case.G, case.H, 2.0, bits=bits)
    np.testing.assert_allclose(phases ** (2**bits), 1, atol=1e-12)
    levels = np.exp(2j * np.pi * np.arange(2**bits) / 2**bits)
    for G, H, chosen in zip(case.G, case.H, phases, strict=True):
        best = max(plain_rate(G, H, p, 2.0) for p in itertools.product(levels, repeat=N))
        assert plain_rate(G, H, chosen, 2.0) > 0.96 * best


def test_one_set_of_phases_serves_the_band():
    case = link(6, 3, 2, batch=(2, 4))
    direct, noise = case.G @ case.H, np.array([1.0, 4.0])
    codes = np.array(list(itertools.product([1, -1], repeat=6)))
    E = direct[:, :, None] + np.einsum("bfmn,cn,bfnk->bfcmk", case.G, codes, case.H)
    gram = np.eye(3) + E @ E.conj().swapaxes(-1, -2) / noise[:, None, None, None, None]
    best = np.log2(np.linalg.det(gram).real).mean(1).max(1)

    def reached(**options):
        phases = uu.best_phases(case.G, case.H, noise, direct=direct, wideband=True, **options)
        np.testing.assert_allclose(abs(phases), np.ones((2, 6)))
        return uu.sum_rate(case.G, case.H, phases, noise, direct=direct, wideband=True)

    np.testing.assert_allclose(reached(bits=1), best)
    assert (reached() > 0.999 * best).all()
    with pytest.raises(ValueError, match="F, M, N"):
        uu.best_phases(case.G[0, 0], case.H[0, 0], 1, wideband=True)
