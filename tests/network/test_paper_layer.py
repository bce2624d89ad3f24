import numpy as np
import pytest
import torch
from reference_uamp import algorithm_1
from support import db, dft, link, nmse_db, normal, tensors

import unfolded_uamp as uu
from unfolded_uamp.network.catalogue import build_network

BINARY = (np.random.default_rng(1).random((7, 6)) < 0.6).astype(float)


@pytest.mark.parametrize("prior", ["gaussian", "flat"])
@pytest.mark.parametrize("Phi", [None, dft(5, 6), BINARY], ids=["random", "dft", "binary"])
@pytest.mark.parametrize("iterations", [1, 12])
def test_agrees_with_the_plain_loops(prior, Phi, iterations):
    case = link(N=6, M=4, K=3, L=5, Phi=Phi)
    Y = case.Y * np.sqrt(np.sum(np.abs(case.Phi) ** 2) / len(case.Phi) / np.mean(abs(case.Y) ** 2))
    H0 = normal(np.random.default_rng(2), 6, 3)
    settings = {"iterations": iterations, "tolerance": 0, "options": {"prior": prior}}
    got = uu.estimate(Y, case.Phi, method="uamp", initial_H=H0, **settings)
    G, H, noise = algorithm_1(Y, case.Phi, H0, iterations, float(prior == "gaussian"))
    np.testing.assert_allclose(got.G, G, rtol=0, atol=1e-9)
    np.testing.assert_allclose(got.H, H, rtol=0, atol=1e-9)
    assert got.noise_variance == pytest.approx(noise, abs=1e-9)
    assert got.iterations == iterations


@pytest.mark.parametrize("sizes", [{"M": 1}, {"K": 1}])
def test_a_flat_prior_stays_finite_with_one_antenna_or_user(sizes):
    case = link(N=6, L=24, **sizes)
    result = uu.estimate(case.Y, case.Phi, method="uamp", options={"prior": "flat"}, iterations=15)
    assert np.isfinite(result.cascaded()).all()
    # With nothing to hold them, the factors collapse to zero. That must not pass for convergence.
    assert nmse_db(result, case) > -1 and not result.converged


def test_stops_on_change_at_the_bound():
    case = link(N=16, M=8, K=8, Phi=dft(16, 16), batch=(20,))
    result = uu.estimate(case.Y, case.Phi, method="uamp")
    assert result.converged.all() and result.iterations.max() < 30
    assert nmse_db(result, case) < db(uu.crlb(case.G, case.H, case.Phi, case.noise).cascaded) + 0.3


def test_fresh_step_sizes_leave_algorithm_1_and_trained_ones_beat_it():
    case = link(N=32, M=16, K=8, L=16, batch=(10,))
    plain = uu.estimate(case.Y, case.Phi, method="uamp", iterations=6, tolerance=0)
    with torch.no_grad():
        fresh = build_network({"kind": "paper"})(*tensors(case), iterations=6)
    np.testing.assert_allclose(fresh.G, plain.G, atol=1e-12)
    trained = uu.estimate(case.Y, case.Phi, checkpoint="paper", iterations=6, tolerance=0)
    assert nmse_db(trained, case) < nmse_db(plain, case) - 0.5
