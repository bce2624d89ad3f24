"""`subcarriers` without a surface: rich scattering on a few delays."""

import numpy as np
import pytest
import torch
from support import cascade, db, link, normal

import unfolded_uamp as uu
from unfolded_uamp.solver.models.wideband import subcarriers

EVEN = np.arange(32) * 1e6
UNEVEN = (
    np.random.default_rng(0).permutation(
        np.delete(np.arange(-20, 20), [0, 1, 2, 19, 20, 21, 38, 39])
    )
    * 1e6
)


def tapped(f, delays, N=8, M=6, K=3, L=12, snr_db=15, batch=()):
    rng = np.random.default_rng(1)
    response = np.exp(-2j * np.pi * np.outer(f, delays)) / np.sqrt(len(delays))
    G, H = (
        np.einsum("ft,...tab->...fab", response, normal(rng, *batch, len(delays), *shape))
        for shape in ((M, N), (N, K))
    )
    return link(N, M, K, L, snr_db, G=G, H=H)


def error_db(estimate, case):
    return db(
        np.sum(abs(estimate.cascaded() - cascade(case)) ** 2) / np.sum(abs(cascade(case)) ** 2)
    )


@pytest.mark.parametrize(
    ("f", "delays", "K"),
    [
        (EVEN, np.arange(4) / 32e6, 3),
        (UNEVEN, 3e-6 + np.array([0, 47, 161, 433]) * 1e-9, 3),
        (UNEVEN, np.array([0, 47, 161, 433]) * 1e-9, 1),
    ],
    ids=["on the grid", "far apart", "one user"],
)
def test_four_taps_gain_five_db_and_the_figures_are_honest(f, delays, K):
    case = tapped(f, delays, K=K, L=16)
    together, alone = uu.estimate(case.Y, case.Phi, subcarriers=f), uu.estimate(case.Y, case.Phi)
    assert error_db(together, case) < error_db(alone, case) - 5
    assert db(together.expected_nmse) == pytest.approx(error_db(together, case), abs=2)
    assert together.noise_variance == pytest.approx(case.noise, rel=0.1)


@pytest.mark.parametrize("diffuse", [1, 0.2], ids=["independent", "beside one strong tap"])
def test_a_channel_that_fills_every_delay_is_not_taken_for_noise(diffuse):
    rng = np.random.default_rng(2)
    G = (1 - diffuse) * normal(rng, 6, 8) + diffuse * normal(rng, 6, 6, 8)
    H = (1 - diffuse) * normal(rng, 8, 3) + diffuse * normal(rng, 6, 8, 3)
    case = link(8, 6, 3, 12, 30, G=G, H=H)
    together = uu.estimate(case.Y, case.Phi, subcarriers=EVEN[:6])
    assert error_db(together, case) < error_db(uu.estimate(case.Y, case.Phi), case) + 0.3


def test_pilots_a_direct_link_batches_and_progress(monkeypatch):
    monkeypatch.setattr(subcarriers, "GROUP_BYTES", 8 * 216 * 8)
    case, rng = tapped(EVEN[:8], [0, 1e-7], snr_db=200, batch=(3,)), np.random.default_rng(3)
    D, X = normal(rng, 3, 8, 6, 3), normal(rng, 3, 5)
    Y = (case.Y + D[:, :, None]) @ X
    Y = 1e-6 * (Y + 0.02 * normal(rng, *Y.shape))
    Y[1] = 0
    counts, shares = [], []
    estimator = uu.Estimator(
        case.Phi, subcarriers=EVEN[:8], carrier=3e9, pilots=X, direct_link=True
    )
    with pytest.warns(uu.EstimationWarning, match="Capture 1 .* all zeros"):
        got = estimator(torch.tensor(Y).cfloat(), progress=counts.append, share_done=shares.append)
    assert got.G.shape == (3, 8, 6, 8) and got.expected_nmse.shape == (3,) and not got.H[1].any()
    np.testing.assert_allclose(1e6 * got.cascaded()[::2], cascade(case)[::2], atol=0.05)
    np.testing.assert_allclose(1e6 * got.direct[::2], D[::2], atol=0.05)
    assert counts == [3] and len(shares) > 3 and shares == sorted(shares) and shares[-1] == 1


@pytest.mark.parametrize(("method", "F"), [("unfolded", 1), ("als", 3), ("ls", 3)])
def test_one_subcarrier_and_the_baselines_are_solved_as_without_a_band(method, F):
    case = tapped(EVEN[:F], [0, 1e-7])
    together = uu.estimate(case.Y, case.Phi, method=method, subcarriers=EVEN[:F, None])
    alone = uu.estimate(case.Y, case.Phi, method=method)
    np.testing.assert_allclose(together.cascaded(), alone.cascaded(), atol=1e-6)
    assert together.noise_variance == pytest.approx(alone.noise_variance.mean())


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"subcarriers": [0, 1]}, "3 subcarriers but there are 2 offsets"),
        ({"subcarriers": [0, 5, 5]}, "5 Hz 2 times"),
        ({"subcarriers": [0, 1, np.nan]}, "non-finite"),
        ({"subcarriers": [0, 1, 2j]}, "real"),
        ({"subcarriers": np.eye(3)}, r"\(F,\)"),
        ({"subcarriers": EVEN[:3], "carrier": 28}, "not above the bandwidth"),
        ({"subcarriers": 3e9 + EVEN[:3], "carrier": 3e9}, "not absolute"),
        ({"carrier": 3e9}, "give subcarriers"),
        ({"subcarriers": EVEN[:3], "shared_G": True}, "axis of S captures"),
    ],
)
def test_a_wrong_band_is_refused(options, text):
    case = tapped(EVEN[:3], [0])
    with pytest.raises(ValueError, match=text):
        uu.estimate(case.Y, case.Phi, **options)
