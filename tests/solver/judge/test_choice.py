"""`surface=`: the path network, its competitors, and the choice between them."""

import warnings
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import cascade, db, link, nmse_db, normal

import unfolded_uamp as uu
from unfolded_uamp.bounds.paths import path_bound, plane_waves
from unfolded_uamp.solver.judge.held_out import Check
from unfolded_uamp.solver.models.plain import Plain
from unfolded_uamp.solver.models.surface import checked
from unfolded_uamp.solver.models.surface.beamspace import Beamspace
from unfolded_uamp.solver.models.surface.paths import Paths
from unfolded_uamp.system.channels import Correlated, Rician
from unfolded_uamp.system.channels.multipath import Multipath
from unfolded_uamp.system.channels.wideband import FewPaths
from unfolded_uamp.system.simulation import System, generator

FEW = Multipath(clusters=(1, 3), blocked=0)
OFFSETS = 2e6 * np.array([9, -3, 1, 2, -8, -7, 4, 5, -1, -2])


def draw(trials=1, **sizes):
    sizes = {"N": 144, "M": 6, "K": 3, "L": 20} | sizes
    return System(channel=FEW, **sizes).draw(generator(4, "test"), trials)


@pytest.fixture
def forbid(monkeypatch):
    def patch(model):
        monkeypatch.setattr(model, "fit", lambda *_: pytest.fail(f"{model} ran"))

    return patch


@pytest.mark.filterwarnings("error::unfolded_uamp.EstimationWarning")
def test_few_paths_are_found_where_a_perfect_plain_fit_would_be_wrong(forbid):
    forbid(Plain)  # nor does it take a solver with N x N matrices
    case = draw(2)
    result = uu.estimate(case.Y, case.Phi, surface=case.surface)
    assert result.used_prior.all() and result.converged.all() and nmse_db(result, case) < -15
    assert db(result.expected_nmse) == pytest.approx(nmse_db(result, case), abs=3)
    assert float(result.noise_variance.mean()) == pytest.approx(case.noise_variance, rel=0.4)


@pytest.mark.parametrize("F", [None, 4])
def test_a_capture_gets_the_same_estimate_alone_as_in_a_batch(F):
    case = draw(4, F=F)
    given = {"surface": case.surface, "subcarriers": F and case.band.offsets_hz}
    together = uu.estimate(case.Y, case.Phi, **given)
    for index, Y in enumerate(case.Y):
        alone = uu.estimate(Y, case.Phi, **given)
        # A batch holds slots out until its slowest capture is done.
        assert db(alone.expected_nmse) == pytest.approx(db(together.expected_nmse[index]), abs=1.5)
        apart = abs(alone.cascaded() - together.cascaded()[index]) ** 2
        assert apart.mean() < alone.expected_nmse


@pytest.mark.filterwarnings("error::unfolded_uamp.EstimationWarning")
def test_one_bit_phases_may_repeat_a_pattern():
    case = draw(L=10, F=8, bits=1)
    assert len(case.Phi.real.sign().unique(dim=1).T) < 144
    result = uu.estimate(case.Y, case.Phi, surface=case.surface, subcarriers=case.band.offsets_hz)
    assert nmse_db(result, case) < -12


def test_the_noise_is_told_from_what_the_atoms_leave():
    system = System(256, 16, 4, 24, snr_db=60, channel=Multipath(clusters=(2, 6)))
    case = system.draw(generator(2, "validation"))
    result = uu.estimate(case.Y, case.Phi, surface=case.surface)
    assert float(result.noise_variance) == pytest.approx(case.noise_variance, rel=0.3)


def test_a_rayleigh_link_is_spared_the_paths(forbid):
    forbid(Paths)
    case = link(N=16, M=8, K=6, L=16, batch=(4,))
    result = uu.estimate(case.Y, case.Phi, surface=(4, 4))
    assert not result.used_prior.any()
    np.testing.assert_allclose(result.cascaded(), uu.estimate(case.Y, case.Phi).cascaded())


def test_each_capture_of_a_batch_keeps_its_own_best_model():
    sparse = draw(N=36, L=24, M=8, K=4)
    rich = link(N=36, M=8, K=4, Phi=sparse.Phi.numpy())
    result = uu.estimate(np.stack([rich.Y, sparse.Y[0]]), rich.Phi, surface=(6, 6))
    assert result.used_prior.tolist() == [False, True]
    assert nmse_db(SimpleNamespace(G=result.G[1:], H=result.H[1:]), sparse) < -25


def test_a_line_of_sight_in_rich_scattering_keeps_the_beamspace_estimate():
    case = System(64, 16, 8, 32, snr_db=10, channel=Rician()).draw(generator(4, "test"), 12)
    default, beamspace = (
        nmse_db(uu.estimate(case.Y, case.Phi, surface=(8, 8), checkpoint=name), case)
        for name in (None, "beamspace")
    )
    assert default < beamspace + 0.2


def test_plane_waves_meet_the_bound_of_their_model():
    rng, N, errors, bounds = np.random.default_rng(0), 64, [], []
    for _ in range(4):
        to_station, to_users = (rng.uniform(-3, 3, (n, 1)) * [0, 1] for n in (3, 2))
        vectors, gains = normal(rng, 3, 24), np.exp(2j * np.pi * rng.random(2))
        G = vectors.T @ np.exp(1j * to_station[:, 1:] * np.arange(N))
        H = np.exp(1j * to_users[:, 1] * np.arange(N)[:, None]) * gains
        case = link(N, 24, 2, 12, snr_db=25, G=G, H=H, seed=len(errors))
        result = uu.estimate(case.Y, case.Phi, surface=(1, N), checkpoint="paths")
        errors.append(10 ** (nmse_db(result, case) / 10))
        users = [
            plane_waves((1, N), s[None], g[None]) for s, g in zip(to_users, gains, strict=True)
        ]
        bound = path_bound(plane_waves((1, N), to_station, vectors), users, torch.tensor(case.Phi))
        bounds.append(case.noise * bound)
    assert db(errors) == pytest.approx(db(bounds), abs=1)


@pytest.fixture(scope="module")
def wideband():
    """Uneven subcarriers in no order, long pilots and a direct link, all at once."""
    rng = np.random.default_rng(0)
    geometry = System(64, 4, 2, 10).link("test")._replace(offsets_hz=OFFSETS)
    G, H = FEW(geometry, rng)
    Phi, X, D = np.sign(rng.standard_normal((20, 64))), normal(rng, 2, 3), 9 * normal(rng, 10, 4, 2)
    Y = (np.einsum("fmn,ln,fnk->flmk", G, Phi, H) + D[:, None]) @ X
    given = {"surface": (8, 8), "subcarriers": OFFSETS, "carrier": 28e9, "pilots": X}
    Y = Y + 0.5 * normal(rng, *Y.shape)
    return SimpleNamespace(G=G, H=H, D=D, Y=Y, Phi=Phi, given=given | {"direct_link": True})


def test_every_option_works_with_the_paths(wideband):
    shares = []
    result = uu.Estimator(wideband.Phi, **wideband.given)(wideband.Y, share_done=shares.append)
    assert result.used_prior and nmse_db(result, wideband) < -20
    assert db(abs(result.direct - wideband.D) ** 2) < db(abs(wideband.D) ** 2) - 25
    assert len(shares) > 10 and shares == sorted(shares) and shares[-1] == 1


def test_a_known_g_in_any_scales_leaves_h_its_few_paths():
    case = draw(L=12, F=4)
    given = {"subcarriers": case.band.offsets_hz}
    scales = 1e-6 * torch.tensor(normal(np.random.default_rng(0), 4, 1, 144)).cfloat()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", uu.EstimationWarning)
        linear = uu.estimate(case.Y, case.Phi, known_G=case.G[0], **given)
    results = [
        uu.estimate(case.Y, case.Phi, known_G=G, surface=(12, 12), **given)
        for G in (case.G[0], case.G[0] * scales)
    ]
    assert results[0].used_prior and nmse_db(results[0], case) < nmse_db(linear, case) - 12
    assert db(abs(cascade(results[0]) - cascade(results[1])) ** 2) < nmse_db(results[0], case) - 10


@settings(max_examples=12)
@given(
    surface=st.tuples(st.integers(1, 3), st.integers(1, 4)),
    sizes=st.tuples(st.integers(1, 4), st.integers(1, 3), st.integers(1, 14)),
    F=st.sampled_from([None, 1, 3]),
    scale=st.sampled_from([0, 1e-12, 1e9]),
    snr_db=st.sampled_from([-10, 300]),
)
def test_the_paths_are_finite_on_any_shape(surface, sizes, F, scale, snr_db):
    M, K, L = sizes
    case = draw(N=surface[0] * surface[1], M=M, K=K, L=L, F=F, surface=surface, snr_db=snr_db)
    band = {"subcarriers": case.band.offsets_hz, "carrier": 1e9} if F else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", uu.EstimationWarning)
        result = uu.estimate(
            scale * case.Y, case.Phi, surface=surface, checkpoint="paths", iterations=3, **band
        )
    assert result.G.shape == case.G.shape and result.H.shape == case.H.shape
    assert result.cascaded().isfinite().all() and not result.diverged
    assert 0 <= result.expected_nmse <= 1


def test_the_surface_costs_a_rayleigh_link_with_few_one_bit_phases_nothing():
    case = System(60, 32, 32, 10, bits=1).draw(generator(4, "test"), 2)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", uu.EstimationWarning)
        plain, given = (uu.estimate(case.Y, case.Phi, surface=s) for s in (None, case.surface))
    assert nmse_db(given, case) < nmse_db(plain, case) + 0.3


def test_an_easy_link_stops_before_the_trained_depth_and_a_limit_holds():
    case = draw(snr_db=10, L=40)
    depth = uu.load("paths").depth
    assert (
        uu.estimate(case.Y, case.Phi, surface=case.surface, checkpoint="paths").iterations < depth
    )
    fixed = uu.estimate(case.Y, case.Phi, surface=case.surface, iterations=5, tolerance=0)
    assert fixed.iterations == 5


def test_a_few_strong_waves_are_not_overfitted_on_very_few_slots():
    """A gate that has not met such links opens atoms until they fit anything."""
    line = {"surface": (1, 64), "antennas": (1, 32), "channel": FewPaths()}
    for seed in range(12):
        case = System(64, 32, 4, 7, snr_db=30, **line).draw(generator(seed, "test"))
        assert nmse_db(uu.estimate(case.Y, case.Phi, surface=case.surface), case) < -30


@pytest.mark.parametrize(("gain", "ends"), [(0.05, False), (0.005, True)])
def test_a_search_that_begins_slowly_keeps_its_held_out_slots(gain, ends):
    one = torch.ones(1)
    model = SimpleNamespace(
        variance=lambda *_: checked.Variance(one / 2, one / 2), least_layers=int
    )
    split = SimpleNamespace(misfit=lambda g, h: one - gain, count=100)
    state = SimpleNamespace(g=None, h=None, noise_variance=0.01 * one.view(1, 1))
    rule, problem = (
        checked._Watching(model, range(8), split),
        SimpleNamespace(Y=torch.ones(1, 1, 1, 1)),
    )
    assert rule(state, state, problem, Check(one, 0.01 * one, one, 100), 2)[0] == ends


def test_beamspace_competes_wherever_the_plain_model_does(forbid):
    case = System(64, 16, 8, 32, snr_db=11, channel=Correlated()).draw(generator(4, "test"), 6)
    default, without = (
        uu.estimate(case.Y, case.Phi, surface=(8, 8), checkpoint=name) for name in (None, "paths")
    )
    assert (without.expected_nmse < 0.1).all() and nmse_db(default, case) < nmse_db(without, case)
    forbid(Beamspace)
    case = draw()
    uu.estimate(case.Y, case.Phi, surface=case.surface)


def test_a_band_of_noise_alone_does_not_expect_a_good_estimate():
    case = draw(N=30, M=3, K=1, L=7, F=8, snr_db=-30)
    with pytest.warns(uu.EstimationWarning):
        assert uu.estimate(case.Y, case.Phi, subcarriers=case.band.offsets_hz).expected_nmse > 0.5
