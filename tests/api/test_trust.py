"""What an estimate says of itself: the expected error, and the warning that names a wrong model."""

import warnings

import numpy as np
import pytest
from support import cascade, db, dft, link, nmse_db, normal

import unfolded_uamp as uu

LAB = {"N": 16, "M": 8, "K": 4, "L": 24, "snr_db": 30}


def estimate(Y, Phi, **arguments):
    """The result, and the text of all its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", uu.EstimationWarning)
        result = uu.estimate(Y, Phi, **arguments)
    return result, "\n".join(str(warning.message) for warning in caught)


def rays(rng, count, *shape):
    """(count, size) plane waves over an array of this shape."""
    places = np.indices(shape).reshape(len(shape), -1)
    return np.exp(1j * rng.uniform(-np.pi, np.pi, (count, len(shape))) @ places)


def rician(seed, N, M, K, count, diffuse=0.2):
    rng = np.random.default_rng(seed)
    G = rays(rng, count, M)[:, :, None] * rays(rng, count, N)[:, None]
    H = rays(rng, count * K, N).reshape(count, K, N).swapaxes(1, 2)
    G, H = ((1 - diffuse) ** 0.5 * x + diffuse**0.5 * normal(rng, *x.shape) for x in (G, H))
    return {"N": N, "M": M, "K": K, "G": G, "H": H, "seed": seed}


@pytest.mark.parametrize("method", ["unfolded", "block-uamp", "uamp", "als", "vamp", "ls", "krf"])
def test_every_method_expects_the_error_that_it_has(method):
    case = link(**LAB | {"snr_db": 20}, batch=(12,))
    result, said = estimate(case.Y, case.Phi, method=method)
    assert db(result.expected_nmse) == pytest.approx(nmse_db(result, case), abs=1)
    assert result.expected_nmse.shape == (12,) and not said


@pytest.mark.parametrize(
    ("sizes", "arguments"),
    [
        ({"N": 32, "M": 16, "K": 16, "Phi": dft(10, 32)}, {}),
        ({"N": 24, "M": 8, "K": 6, "Phi": np.random.default_rng(0).random((20, 24)) < 0.5}, {}),
        ({"N": 24, "M": 4, "K": 12, "L": 14, "snr_db": 5}, {}),
        ({"N": 16, "M": 8, "K": 1, "L": 18, "snr_db": 10}, {}),
        (LAB, {"direct_link": True}),
        (LAB, {"checkpoint": "paper"}),
        (rician(0, 16, 8, 4, 8) | {"L": 8}, {"surface": (1, 16), "checkpoint": "beamspace"}),
    ],
)
def test_the_expected_error_follows_the_true_one(sizes, arguments):
    case = link(**sizes, batch=(8,))
    result, _ = estimate(case.Y, case.Phi, **arguments)
    assert db(result.expected_nmse) == pytest.approx(nmse_db(result, case), abs=2)


def test_a_run_that_is_cut_short_does_not_expect_the_error_of_a_finished_one():
    case = link(N=48, M=24, K=12, L=10, snr_db=40, batch=(8,))
    result, _ = estimate(case.Y, case.Phi, iterations=2, tolerance=0)
    assert -2 < db(result.expected_nmse) - nmse_db(result, case) < 6


@pytest.mark.parametrize(
    ("mistake", "text"),
    [
        (np.conj, "conjugate"),
        (lambda Phi: np.roll(Phi, 1, 0), "one slot off"),
        (lambda Phi: np.roll(Phi, -1, 0), "one slot off"),
        (np.random.default_rng(0).permutation, "in their order"),
    ],
)
@pytest.mark.parametrize("shared_G", [False, True])
def test_a_wrong_phi_is_named_and_not_corrected(mistake, text, shared_G):
    case = link(**LAB, batch=(2,), G=normal(np.random.default_rng(1), 8, 16))
    result, said = estimate(case.Y, mistake(case.Phi), shared_G=shared_G)
    assert text in said and "\n" not in said
    assert nmse_db(result, case) > -1 and (result.expected_nmse > 0.9).all()


def test_a_wrong_phi_is_named_across_subcarriers_and_with_a_known_g():
    case = link(**LAB, batch=(5,), G=normal(np.random.default_rng(1), 8, 16))
    for arguments in ({"subcarriers": 1e6 * np.arange(5)}, {"known_G": case.G}):
        assert not estimate(case.Y, case.Phi, **arguments)[1]
        assert "conjugate" in estimate(case.Y, case.Phi.conj(), **arguments)[1]


def test_rows_of_a_dft_one_slot_off_are_seen_by_their_odd_slot():
    case = link(N=24, M=12, K=8, Phi=dft(14, 24), snr_db=30)
    assert "one slot off" in estimate(case.Y, np.roll(case.Phi, 1, 0))[1]


def test_only_the_capture_at_fault_is_named():
    case = link(**LAB, batch=(3,))
    case.Y[1] = case.Y[1].conj()
    result, said = estimate(case.Y, case.Phi)
    assert said.startswith("Capture 1 (counted") and "\n" not in said
    assert list(result.expected_nmse > 0.01) == [False, True, False]


@pytest.mark.parametrize("radians", [0.2, 1])
def test_phase_drift_is_named_and_counted(radians):
    case = link(**LAB)
    result, said = estimate(
        case.Y * np.exp(1j * np.linspace(0, radians, 24))[:, None, None], case.Phi
    )
    assert "drifts" in said
    assert db(result.expected_nmse) == pytest.approx(nmse_db(result, case), abs=2)


def test_a_direct_link_is_suggested_until_it_is_used():
    case = link(**LAB)
    Y = case.Y + 4 * normal(np.random.default_rng(1), 8, 4)
    assert "direct_link=True" in estimate(Y, case.Phi)[1]
    assert not estimate(Y, case.Phi, direct_link=True)[1]


def test_a_poor_estimate_is_advised_only_what_it_has_not_tried():
    case = link(**LAB | {"snr_db": -6}, batch=(2,))
    advice = ("poor estimate", "surface=", "subcarriers=")

    def given(**arguments):
        said = estimate(case.Y, case.Phi, **arguments)[1]
        return [text in said for text in advice]

    assert given() == [True, True, True]
    assert given(surface=(4, 4)) == [True, False, True]
    assert given(subcarriers=[0, 1e6]) == [True, True, False]


@pytest.mark.parametrize("surface", [None, (4, 4)])
def test_one_user_with_as_many_configurations_as_elements_is_honest(surface):
    case = link(N=16, M=8, K=1, L=16, snr_db=10, batch=(4,))
    result, said = estimate(case.Y, case.Phi, surface=surface)
    assert nmse_db(result, case) < -4 and "poor estimate" in said
    assert db(result.expected_nmse) == pytest.approx(nmse_db(result, case), abs=2)


@pytest.mark.parametrize("surface", [None, (4, 4)])
def test_one_user_and_one_path_reach_the_rank_one_svd(surface):
    rng = np.random.default_rng(1)
    G = rays(rng, 4, 8)[:, :, None] * rays(rng, 4, 4, 4)[:, None]
    case = link(N=16, M=8, K=1, Phi=dft(16, 16), snr_db=5, batch=(4,), G=G)
    U, values, Vh = np.linalg.svd(np.linalg.inv(case.Phi) @ case.Y[..., 0])
    truth, svd = cascade(case)[..., 0], U[..., :1] * values[:, :1, None] @ Vh[:, :1]
    goal = db(np.sum(abs(svd - truth) ** 2, (1, 2)) / np.sum(abs(truth) ** 2, (1, 2)))
    assert nmse_db(estimate(case.Y, case.Phi, surface=surface)[0], case) < goal + 0.05


@pytest.mark.parametrize("Phi", [None, dft(64, 64), dft(56, 64)])
@pytest.mark.parametrize("snr_db", [-12, -3, 5])
def test_one_user_does_no_worse_than_answering_zero(Phi, snr_db):
    case = link(N=64, M=8, K=1, L=64, Phi=Phi, snr_db=snr_db, batch=(20,))
    assert nmse_db(estimate(case.Y, case.Phi)[0], case) < 0.2


@pytest.mark.parametrize("channel", [{"M": 8, "K": 1, "batch": (20,)}, rician(0, 64, 8, 1, 20)])
def test_one_user_keeps_least_squares_where_the_noise_is_weak(channel):
    case = link(**{"N": 64} | channel, Phi=dft(64, 64), snr_db=30)
    assert nmse_db(estimate(case.Y, case.Phi)[0], case) == pytest.approx(-30, abs=0.5)


def test_one_antenna_tells_a_strong_signal_by_the_beams_that_miss_it():
    H = rays(np.random.default_rng(2), 1, 32).T * np.ones(4)
    case = link(N=32, M=1, K=4, Phi=dft(32, 32), snr_db=30, G=np.ones((1, 32)), H=H)
    result = estimate(case.Y, case.Phi)[0]
    assert nmse_db(result, case) < -25 and db(result.expected_nmse) < -15


def test_a_rician_link_on_short_pilots_keeps_up_with_als_and_suggests_the_surface():
    case = link(**rician(0, 32, 16, 4, 8), L=14, snr_db=18)
    result, said = estimate(case.Y, case.Phi)
    assert nmse_db(result, case) < nmse_db(estimate(case.Y, case.Phi, method="als")[0], case) + 0.1
    assert "surface=" in said


def test_least_squares_says_when_it_cannot_tell():
    case = link(N=8, M=4, K=1, L=8)
    result, said = estimate(case.Y, case.Phi, method="ls")
    assert np.isnan(result.expected_nmse) and "as many observations as unknowns" in said


def test_swapped_sides_are_suggested_in_the_other_order():
    rng = np.random.default_rng(0)
    G = normal(rng, 8, 2) * [1, 0.3] @ rays(rng, 2, 4, 8)
    H = (rays(rng, 4, 4, 8) + 0.3 * rays(rng, 4, 4, 8)).T
    case = link(N=32, M=8, K=4, L=16, G=G, H=H)
    right, said = estimate(case.Y, case.Phi, surface=(4, 8))
    assert not said
    wrong, said = estimate(case.Y, case.Phi, surface=(8, 4))
    assert "other order" in said and nmse_db(wrong, case) > nmse_db(right, case) + 1
