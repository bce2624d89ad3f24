import numpy as np
import pytest
from support import db, dft, link, nmse_db, normal
from tensorly.decomposition import parafac

import unfolded_uamp as uu


@pytest.fixture(scope="module")
def full_dft():
    case = link(N=16, M=8, K=6, Phi=dft(16, 16), batch=(60,))
    return case, db(uu.crlb(case.G, case.H, case.Phi, case.noise).cascaded)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("als", None),
        ("als", {"start": "random", "ridge": False}),
        ("vamp", None),
        ("vamp", {"start": "random"}),
        ("krf", None),
    ],
)
def test_peers_meet_the_bound_with_a_full_dft(full_dft, method, options):
    case, bound_db = full_dft
    result = uu.estimate(case.Y, case.Phi, method=method, options=options)
    assert nmse_db(result, case) == pytest.approx(bound_db, abs=0.3)
    assert result.noise_variance.mean() == pytest.approx(case.noise, rel=0.04)


@pytest.mark.parametrize("Phi", [dft(16, 16), None])
def test_least_squares_meets_its_closed_form(Phi):
    case = link(N=16, M=8, K=6, L=24, Phi=Phi, batch=(60,))
    size = np.sum(np.sum(abs(case.G) ** 2, 1) * np.sum(abs(case.H) ** 2, 2), 1)
    error = case.noise * 48 * np.trace(np.linalg.inv(case.Phi.conj().T @ case.Phi)).real
    result = uu.estimate(case.Y, case.Phi, method="ls")
    assert nmse_db(result, case) == pytest.approx(db(error / size), abs=0.1)


def test_als_follows_tensorly_sweep_for_sweep():
    case = link()
    H0 = normal(np.random.default_rng(1), 12, 4)
    for sweeps in (1, 7):
        start = (np.ones(12), [case.Phi, np.zeros((6, 12), complex), H0.T.copy()])
        weights, (_, G, Ht) = parafac(case.Y, 12, sweeps, start, tol=0, fixed_modes=[0])
        settings = {"iterations": sweeps, "tolerance": 0, "options": {"ridge": False}}
        result = uu.estimate(case.Y, case.Phi, method="als", initial_H=H0, **settings)
        wanted = np.einsum("n,mn,kn->nmk", weights, G, Ht)
        np.testing.assert_allclose(result.cascaded(), wanted, atol=1e-8)


@pytest.mark.parametrize("method", ["als", "vamp"])
def test_iterative_peers_handle_short_pilots(method):
    case = link(N=24, M=16, K=12, L=8, batch=(6,))
    bound = uu.crlb(case.G, case.H, case.Phi, case.noise).cascaded
    assert nmse_db(uu.estimate(case.Y, case.Phi, method=method), case) < db(bound) + 0.4


@pytest.mark.parametrize("method", ["ls", "krf"])
def test_least_squares_says_why_it_cannot_apply(method):
    case = link(Phi=np.tile(dft(8, 12), (2, 1)))
    with pytest.raises(ValueError, match="the rank is 8"):
        uu.estimate(case.Y, case.Phi, method=method)
