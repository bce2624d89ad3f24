import numpy as np
import pytest
import torch
from support import ROOT, link, nmse_db, normal

import unfolded_uamp as uu
from unfolded_uamp.files.datasets.channels import read_ray_traced
from unfolded_uamp.network.beamspace.posterior import observe, structured_posterior
from unfolded_uamp.network.priors import BeamspacePrior
from unfolded_uamp.system.channels import Geometric
from unfolded_uamp.system.simulation import System, generator

FACTORY = ROOT.parent / "shared" / "data" / "ray-traced-factory"


def draw(trials=4, **settings):
    settings = {"N": 36, "M": 8, "K": 4, "L": 18, "snr_db": 10, "channel": Geometric()} | settings
    return System(**settings).draw(generator(1, "test"), trials)


def test_the_posterior_and_its_evidence_match_dense_formulas():
    rng, surface, prior = np.random.default_rng(0), (2, 3), BeamspacePrior(0)
    F = np.kron(*(np.exp(2j * np.pi * np.outer(range(n), range(2 * n)) / (2 * n)) for n in surface))
    gamma, design, rhs = rng.random((2, 24)), normal(rng, 9, 6), normal(rng, 6, 2)
    A = design.conj().T @ design
    z, E = observe(torch.tensor(A)[None], torch.tensor(rhs)[None])
    memory = torch.tensor(np.log(gamma)).view(1, 2, 4, 6)
    posterior = structured_posterior(z, E, prior, memory, surface)

    total = 0
    for j in range(2):
        covariance = F * gamma[j] @ F.conj().T
        W = np.linalg.inv(np.eye(6) + A @ covariance)
        total = total + covariance @ W
        np.testing.assert_allclose(posterior.mean[0, :, j], covariance @ W @ rhs[:, j], atol=1e-3)
        seen, expected = posterior.evidence[0, j].flatten(1)
        np.testing.assert_allclose(seen, abs(F.conj().T @ W @ rhs[:, j]) ** 2, rtol=1e-2)
        np.testing.assert_allclose(expected, np.diag(F.conj().T @ W @ A @ F).real, rtol=1e-3)
    np.testing.assert_allclose(posterior.covariance[0], total, atol=1e-3)


@pytest.mark.parametrize("surface", [(6, 6), (1, 36), (36, 1), (4, 9)])
def test_the_prior_helps_on_any_shape_of_surface(surface):
    case = draw(surface=surface)
    result = uu.estimate(case.Y, case.Phi, surface=surface)
    assert result.used_prior.all() and result.G.dtype == torch.complex64
    assert nmse_db(result, case) < nmse_db(uu.estimate(case.Y, case.Phi, iterations=50), case) - 3


def test_the_prior_is_kept_where_the_plain_network_overfits():
    case = draw(N=64, M=16, K=8, L=14, channel=Geometric(k_factor_db=(8, 15)))
    result = uu.estimate(case.Y, case.Phi, surface=(8, 8))
    assert result.used_prior.all() and nmse_db(result, case) < -8


@pytest.mark.parametrize("M", [2, 8])
def test_rayleigh_channels_lose_nothing(M):
    case = link(N=16, M=M, K=6, L=16, snr_db=15, batch=(8,))
    plain = nmse_db(uu.estimate(case.Y, case.Phi), case)
    assert nmse_db(uu.estimate(case.Y, case.Phi, surface=(4, 4)), case) < plain + 0.2


def test_more_layers_do_no_harm_at_0_db():
    case = draw(8, snr_db=0)
    errors = [
        nmse_db(uu.estimate(case.Y, case.Phi, surface=(6, 6), iterations=n, tolerance=0), case)
        for n in (5, 10, 20)
    ]
    assert max(np.diff(errors)) < 0.2


def test_the_prior_works_with_a_direct_link_odd_units_and_a_silent_capture():
    case = draw(direct_db=15)
    Y = 1e-12 * case.Y
    Y[0] = 0
    with pytest.warns(uu.EstimationWarning, match="all zeros"):
        result = uu.estimate(Y, case.Phi, surface=(6, 6), direct_link=True)
    clean = uu.estimate(case.Y[1:], case.Phi, surface=(6, 6), direct_link=True)
    assert not result.G[0].any()
    torch.testing.assert_close(1e12 * result.cascaded()[1:], clean.cascaded(), atol=0.02, rtol=0)


@pytest.mark.skipif(not FACTORY.is_dir(), reason="the ray-traced factory is not here")
def test_the_ray_traced_factory():
    case = draw(8, N=64, M=16, K=8, L=32, channel=read_ray_traced(FACTORY))
    values = torch.linalg.svdvals(case.G[0]).square()
    assert float(values[0] / values.sum()) == pytest.approx(0.93, abs=0.01)
    assert nmse_db(uu.estimate(case.Y, case.Phi, surface=(8, 8)), case) < -17.2
