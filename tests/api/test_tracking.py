"""`shared_G` and `known_G`."""

from types import SimpleNamespace

import numpy as np
import pytest
from support import cascade, db, link, nmse_db, normal

import unfolded_uamp as uu

pytestmark = pytest.mark.filterwarnings("error::unfolded_uamp.EstimationWarning")


def sequence(N=16, M=8, K=2, L=6, snr_db=25, S=12, seed=0, **given):
    given = {"G": normal(np.random.default_rng(99), M, N)} | given
    return link(N, M, K, L, snr_db, (S,), seed, **given)


@pytest.mark.parametrize(("L", "S"), [(6, 12), (6, 200), (4, 30)], ids=["few", "many", "short"])
def test_a_shared_g_reaches_its_bound(L, S):
    case = sequence(L=L, S=S, snr_db=30)
    got = uu.estimate(case.Y, case.Phi, shared_G=True)
    bound = uu.crlb(case.G, case.H, case.Phi, case.noise, shared_G=True)
    assert got.G.shape == (S, 8, 16) and (got.G[0] == got.G).all()
    assert nmse_db(got, case) < db(bound.cascaded) + (0.3 if S == 200 else 0.7)  # one draw
    assert db(got.expected_nmse) == pytest.approx(nmse_db(got, case), abs=2)


def test_a_weak_capture_of_a_sequence_expects_more_error():
    H = normal(np.random.default_rng(1), 12, 16, 2)
    H[3] /= 4
    case = sequence(H=H)
    got = uu.estimate(case.Y, case.Phi, shared_G=True)
    error = np.sum(abs(got.cascaded() - cascade(case))[3] ** 2) / np.sum(abs(cascade(case)[3]) ** 2)
    assert db(got.expected_nmse[3]) == pytest.approx(db(error), abs=3)
    assert got.expected_nmse[3] > 4 * np.median(got.expected_nmse)


@pytest.mark.filterwarnings("ignore:.*poor estimate")
@pytest.mark.parametrize(("L", "snr_db", "spread_db"), [(2, 30, 0), (4, 10, 0), (4, 15, 30)])
def test_a_known_g_is_near_the_lmmse_that_is_told_the_powers(L, snr_db, spread_db):
    rng = np.random.default_rng(1)
    power = np.logspace(0, -spread_db / 10, 32)
    power /= power.mean()
    H = normal(rng, 20, 32, 8) * np.sqrt(power)[:, None]
    case = sequence(32, 16, 8, L, snr_db, 20, H=H)
    B = np.einsum("ln,mn->lmn", case.Phi, case.G).reshape(-1, 32)
    matrix = B.conj().T @ B + case.noise * np.diag(1 / power)
    told = SimpleNamespace(
        G=case.G, H=np.linalg.solve(matrix, B.conj().T @ case.Y.reshape(20, -1, 8))
    )
    got = uu.estimate(case.Y, case.Phi, known_G=case.G)
    assert nmse_db(got, case) < nmse_db(told, case) + 0.5
    assert db(got.expected_nmse) == pytest.approx(nmse_db(got, case), abs=1.5)


def test_the_scales_and_units_of_a_known_g_do_not_matter():
    case = sequence(S=3)
    G = 1e-12 * case.G * np.exp(3 * normal(np.random.default_rng(1), 16))
    plain, scaled = (uu.estimate(case.Y, case.Phi, known_G=known) for known in (case.G, G))
    np.testing.assert_allclose(scaled.cascaded(), plain.cascaded(), atol=1e-9)
    np.testing.assert_array_equal(scaled.G[2], G)


def test_each_sequence_of_a_batch_keeps_its_own_g():
    rng = np.random.default_rng(1)
    case = link(16, 8, 2, 8, 30, G=normal(rng, 2, 1, 8, 16), H=normal(rng, 2, 6, 16, 2))
    first = uu.estimate(case.Y, case.Phi, shared_G=True)
    later = uu.estimate(case.Y, case.Phi, known_G=first.G[:, :1])
    assert nmse_db(later, case) < nmse_db(first, case) + 0.3 < -25
    with pytest.raises(ValueError, match="different channels"):
        uu.estimate(case.Y, case.Phi, known_G=first.G[:, 0])


def test_with_subcarriers_pilots_and_a_direct_link():
    rng, f = np.random.default_rng(2), np.arange(6) * 1e6
    turn = np.exp(-2j * np.pi * f * 1e-7)[:, None, None]
    G = normal(rng, 8, 16) + turn * normal(rng, 8, 16)
    case = link(16, 8, 2, 7, 200, G=G, H=normal(rng, 10, 1, 16, 2) * turn)
    D, X = normal(rng, 10, 6, 8, 2), normal(rng, 2, 3)
    Y = (case.Y + D[:, :, None]) @ X + 0.05 * normal(rng, 10, 6, 7, 8, 3)
    options = {"subcarriers": f, "pilots": X, "direct_link": True}
    first = uu.estimate(Y[:8], case.Phi, shared_G=True, **options)
    later = uu.estimate(Y[8:], case.Phi, known_G=first.G, **options)
    for got, part in ((first, slice(8)), (later, slice(8, None))):
        assert nmse_db(got, SimpleNamespace(G=G, H=case.H[part])) < -30
        np.testing.assert_allclose(got.direct, D[part], atol=0.3)


@pytest.mark.parametrize("moved", [0.1, 1])
def test_a_stale_g_is_named_and_counted_in_the_expected_error(moved):
    earlier = sequence(32, 16, 4, 16, 20, S=4)
    tracker = uu.Estimator(
        earlier.Phi[:6], known_G=uu.estimate(earlier.Y, earlier.Phi, shared_G=True).G
    )
    tracker(sequence(32, 16, 4, 6, 20, S=30, seed=1, Phi=earlier.Phi[:6]).Y)  # no false alarm
    G = np.sqrt(1 - moved) * earlier.G + np.sqrt(moved) * normal(np.random.default_rng(5), 16, 32)
    case = link(32, 16, 4, 6, 20, seed=2, G=G, Phi=earlier.Phi[:6])
    with pytest.warns(uu.EstimationWarning) as caught:
        got = tracker(case.Y)
    assert ["stale" in str(warning.message) for warning in caught] == [True]
    assert db(got.expected_nmse) == pytest.approx(nmse_db(got, case), abs=2)


def test_with_a_known_g_the_antennas_count_as_configurations():
    case = sequence(32, 8, 2, 2, S=1)
    with pytest.warns(uu.EstimationWarning) as caught:
        uu.estimate(case.Y, case.Phi, known_G=case.G)
    assert "use 4 or more" in str(caught[0].message)


def test_wrong_arguments():
    case = sequence(S=1)
    for options, text in (
        ({"known_G": case.G.T}, "transpose it"),
        ({"known_G": case.G[:4]}, "4 antennas"),
        ({"known_G": 0 * case.G}, "all zeros"),
        ({"known_G": case.G, "subcarriers": [0]}, r"\(1, M, 16\)"),
        ({"known_G": case.G, "shared_G": True}, "leave out shared_G"),
        ({"known_G": case.G, "method": "ls"}, "takes no known_G"),
        ({"shared_G": True}, "axis of S captures"),
    ):
        with pytest.raises(ValueError, match=text):
            uu.estimate(case.Y[0], case.Phi, **options)
