import numpy as np
import pytest
import torch
from support import db, dft, link

import unfolded_uamp as uu
from unfolded_uamp.bounds import crlb
from unfolded_uamp.bounds.fisher import Fisher


def from_autograd(case, direct_link=False):
    """The three bounds from real Jacobians and a pseudo-inverse."""
    G, H, Phi = (torch.tensor(part) + 0j for part in (case.G, case.H, case.Phi))
    D = torch.zeros(len(G), H.shape[1], dtype=G.dtype)
    point = torch.view_as_real(torch.cat([part.flatten() for part in (G, H, D)])).flatten()

    def jacobian(function):
        def real(x):
            parts = torch.view_as_complex(x.view(-1, 2)).split([G.numel(), H.numel(), D.numel()])
            value = function(*(p.view(a.shape) for p, a in zip(parts, (G, H, D), strict=True)))
            return torch.view_as_real(value.contiguous()).flatten()

        return torch.autograd.functional.jacobian(real, point, vectorize=True)

    def across(x, truth):  # rows of x, without their part along the true rows
        return x - truth * (truth.conj() * x).sum(1, True) / truth.abs().square().sum(1, True)

    J = jacobian(lambda g, h, d: torch.einsum("mn,ln,nk->lmk", g, Phi, h) + direct_link * d)
    covariance = torch.linalg.pinv(2 * J.T @ J / case.noise, rtol=1e-12, hermitian=True)
    targets = [
        (lambda g, h, d: torch.einsum("mn,nk->nmk", g, h), torch.einsum("mn,nk->nmk", G, H)),
        (lambda g, h, d: across(g.T, G.T), G),
        (lambda g, h, d: across(h, H), H),
    ]
    pairs = ((jacobian(function), truth) for function, truth in targets)
    return [float((T @ covariance @ T.T).trace() / truth.norm() ** 2) for T, truth in pairs]


@pytest.mark.parametrize("direct_link", [False, True])
@pytest.mark.parametrize("sizes", [(5, 4, 3, 5), (3, 3, 1, 6), (1, 2, 2, 2)])
def test_the_exact_bound_agrees_with_autograd(sizes, direct_link):
    case = link(*sizes)
    case.G = case.G * np.arange(1, sizes[0] + 1)  # unequal elements
    bound = uu.crlb(case.G, case.H, case.Phi, case.noise, direct_link=direct_link)
    wanted = from_autograd(case, direct_link)
    assert [bound.cascaded, bound.G, bound.H] == pytest.approx(wanted, rel=1e-7, abs=1e-12)


@pytest.mark.parametrize("Phi", [None, dft(6, 16), link(N=16, L=4).Phi])
def test_the_matrix_free_bound_is_within_a_tenth_of_a_db(Phi):
    case = link(N=16, M=12, K=8, L=7, Phi=Phi)
    fisher = Fisher(*(torch.tensor(part) for part in (case.G.T, case.H, case.Phi)))
    assert (10 * (crlb.matrix_free(fisher) / crlb.exact(fisher)).log10()).abs().max() < 0.1


def test_a_full_dft_has_a_closed_form_at_a_matrix_free_size():
    case = link(N=40, M=20, K=12, Phi=dft(40, 40))
    size = np.sum(np.sum(abs(case.G) ** 2, 0) * np.sum(abs(case.H) ** 2, 1))
    bound = uu.crlb(case.G, case.H, case.Phi, case.noise)
    assert db(bound.cascaded) == pytest.approx(db(case.noise * 31 / size), abs=0.08)


@pytest.mark.parametrize("sizes", [(8, 6, 4, 6), (40, 20, 12, 20)], ids=["exact", "matrix-free"])
def test_the_bound_is_infinite_where_nothing_can_be_identified(sizes):
    case = link(*sizes)
    twins, off = case.Phi.copy(), case.Phi.copy()
    twins[:, 1], off[:, 1] = 1j * twins[:, 0], 0
    for Phi in (twins, off, case.Phi[:2]):
        assert uu.crlb(case.G, case.H, Phi, 1.0).cascaded == np.inf


def test_the_bound_is_free_of_units_and_keeps_batch_and_kind():
    case = link(batch=(2, 1))
    plain = uu.crlb(case.G, case.H, case.Phi, case.noise)
    G, noise = torch.tensor(case.G * 1e-12), case.noise * 1e-24 * np.array([[1], [2]])
    scaled = uu.crlb(G, case.H * 1e3, case.Phi / 1e3, noise)
    assert isinstance(scaled.H, torch.Tensor)
    np.testing.assert_allclose(scaled.H, plain.H * [[1], [2]])


def test_bad_arguments():
    case = link()
    with pytest.raises(ValueError, match="G must be"):
        uu.crlb(case.G.T, case.H, case.Phi, 1)
    with pytest.raises(ValueError, match="Phi must be"):
        uu.crlb(case.G, case.H, case.Phi.T, 1)
    with pytest.raises(ValueError, match="not in dB"):
        uu.crlb(case.G, case.H, case.Phi, -20)


def test_each_capture_of_a_sequence_agrees_with_the_full_jacobian():
    case = link(4, 3, 2, 3, G=link(4, 3).G * np.arange(1, 5), batch=(3,))
    case.H[1] *= 3
    G, H, Phi = (torch.tensor(part) for part in (case.G, case.H, case.Phi))

    def jacobian(function):  # the model is holomorphic, and linear in either factor
        def change(x):
            return function(x[:12].view(3, 4), H) + function(G, x[12:].view(3, 4, 2))

        return torch.stack([change(x).flatten(1) for x in torch.eye(36, dtype=G.dtype)], -1)

    J = jacobian(lambda g, h: torch.einsum("mn,ln,snk->slmk", g, Phi, h)).flatten(0, 1)
    T = jacobian(lambda g, h: torch.einsum("mn,snk->snmk", g, h))
    size = torch.einsum("mn,snk->snmk", G, H).abs().square().sum((1, 2, 3))
    for option, free in (("shared_G", slice(None)), ("known_G", slice(12, None))):
        covariance = torch.linalg.pinv(J[:, free].mH @ J[:, free], rtol=1e-12, hermitian=True)
        wanted = (T[..., free] @ covariance * T[..., free].conj()).sum((1, 2)).real / size
        bound = uu.crlb(case.G, case.H, case.Phi, 1.0, **{option: True})
        np.testing.assert_allclose(bound.cascaded, wanted, rtol=1e-7)
    assert not bound.G.any()
    stacked = uu.crlb(case.G, np.hstack(case.H), case.Phi, 1.0)
    np.testing.assert_allclose(uu.crlb(case.G, case.H, case.Phi, 1.0, shared_G=True).G, stacked.G)


def test_a_long_sequence_nears_the_bound_of_a_known_g():
    case = link(24, 24, 2, 8, G=link(24, 24).G, batch=(200,))
    shared, known = (
        uu.crlb(case.G, case.H, case.Phi, 1.0, **option)
        for option in ({"shared_G": True}, {"known_G": case.G})
    )
    assert 0 < db(shared.cascaded) - db(known.cascaded) < 1 and 0 < db(shared.H) - db(known.H) < 1
    assert uu.crlb(case.G[:2], case.H, case.Phi, 1.0, known_G=True).cascaded[0] == np.inf
    with pytest.raises(ValueError, match="axis of S captures"):
        uu.crlb(case.G, case.H[0], case.Phi, 1.0, shared_G=True)
    with pytest.raises(ValueError, match="must be the same"):
        uu.crlb(np.stack([case.G, 2 * case.G]), case.H[:2], case.Phi, 1.0, shared_G=True)
