from types import SimpleNamespace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import cascade, db, nmse_db, normal
from torch.overrides import TorchFunctionMode

import unfolded_uamp as uu
from unfolded_uamp.network.catalogue import build_network
from unfolded_uamp.network.paths import diffuse
from unfolded_uamp.network.paths.atoms import Paths, atoms, channel, correlate, free_unknowns, gram
from unfolded_uamp.network.paths.axes import Axes
from unfolded_uamp.network.paths.capture import back_project, observe, reduce
from unfolded_uamp.network.paths.crowding import NEIGHBOURS, crowding
from unfolded_uamp.network.paths.detect import cell_energy
from unfolded_uamp.network.paths.effort import Effort
from unfolded_uamp.network.paths.gate import FALSE_ALARMS, threshold
from unfolded_uamp.network.paths.state import design_of, view
from unfolded_uamp.network.problem import Pilots, Problem
from unfolded_uamp.system.band import Band
from unfolded_uamp.system.channels.multipath import Multipath
from unfolded_uamp.system.simulation import System, generator

DOUBLE = torch.zeros((), dtype=torch.float64)
UNEVEN = 1e6 * np.array([5.0, -7, 1, 2, -1, -3, 8])


def random_paths(axes, groups=2, P=3, T=2):
    rng = np.random.default_rng(0)
    theta = torch.tensor(rng.uniform(-2, 2, (1, groups, P, len(axes.delay))))
    gain = torch.tensor(normal(rng, 1, groups, P, T))
    return Paths(theta, gain, gain.abs())


def features(axes):
    """(1 + D, F, N) each feature's values."""
    return axes.time[axes.time_of, :, None] * axes.space[axes.space_of, None]


def test_a_channel_is_its_sum_of_squinting_waves():
    carrier, (rows, columns) = 1e8, (3, 4)
    axes = Axes((rows, columns), Band(UNEVEN, carrier), DOUBLE)
    paths = random_paths(axes)
    paths.theta[..., 3:] = 0
    wanted = np.zeros((7, 2, 2, 12), complex)
    for f, group, p, n in np.ndindex(7, 2, 3, 12):
        delay, up, across = paths.theta[0, group, p, :3].tolist()
        lead = up * (2 * (n // 4) - 2) / rows + across * (2 * (n % 4) - 3) / columns
        phase = delay * (UNEVEN[f] - 0.5e6) / 8e6 + lead * (carrier + UNEVEN[f]) / (carrier + 0.5e6)
        wanted[f, group, :, n] += paths.gain[0, group, p].numpy() * np.exp(1j * phase)
    np.testing.assert_allclose(channel(paths, axes)[0], wanted.reshape(7, 4, 12), atol=2e-3)


def test_the_correlations_are_the_gradient_that_autograd_gives():
    axes = Axes((3, 4), Band(UNEVEN), DOUBLE)
    paths, back = random_paths(axes), torch.tensor(normal(np.random.default_rng(1), 1, 7, 4, 12))
    found = correlate(atoms(paths.theta, axes), back, axes)
    theta, gain = paths.theta.requires_grad_(), paths.gain.requires_grad_()
    (channel(paths, axes).conj() * back).real.sum().backward()
    torch.testing.assert_close(found[:, :, :, 0].mT, gain.grad)
    slope = ((1j * gain.mT.unsqueeze(3)).conj() * found[:, :, :, 1:]).real.sum(2)
    torch.testing.assert_close(slope.mT, theta.grad)


@pytest.mark.parametrize("bent", [0, 2, 3])
@pytest.mark.parametrize("band", [None, Band(UNEVEN)])
def test_the_gram_matrix_is_exact_where_one_design_serves_every_subcarrier(band, bent):
    axes, rng = Axes((3, 4), band, DOUBLE), np.random.default_rng(1)
    paths, S = random_paths(axes, groups=1, T=1), len(axes.sketch)
    design, weight = torch.tensor(normal(rng, 1, 5, 12)), torch.tensor(rng.random((1, 1, 5)))
    sketch = design.repeat(1, S, 1), weight.repeat(1, 1, S) / S
    free = free_unknowns(torch.arange(3).view(1, 1, 3) < bent, axes)
    found = gram(atoms(paths.theta, axes), *sketch, free, axes)
    waves = torch.exp(1j * torch.einsum("pd,dfn->pfn", paths.theta[0, 0], features(axes)[1:]))
    seen = (features(axes)[:, None] * waves) @ design[0].T * weight[0].sqrt()
    seen = torch.cat(
        [seen[: 1 + axes.places].flatten(0, 1), seen[1 + axes.places :, :bent].flatten(0, 1)]
    )
    torch.testing.assert_close(found[0, 0, 0], seen.flatten(1).conj() @ seen.flatten(1).T)


@given(
    surface=st.tuples(st.integers(1, 4), st.integers(1, 4)),
    offsets=st.lists(st.integers(-20, 20), min_size=1, max_size=6, unique=True),
)
def test_each_transform_has_its_adjoint(surface, offsets):
    axes, rng = Axes(surface, Band(np.array(offsets) * 15e3), DOUBLE), np.random.default_rng(0)
    F, N = len(offsets), surface[0] * surface[1]
    shapes = (1, F, 2, N), (1, F, 3, N), (1, F, 3, 2, 5), (5, N), (F, N), axes.grid
    own, other, residual, Psi, x, cells = (torch.tensor(normal(rng, *s)) for s in shapes)

    def inner(a, b):
        return torch.vdot(a.flatten(), b.flatten())

    forward, backward = observe(other, own, Psi), back_project(other, residual, Psi)
    torch.testing.assert_close(inner(forward, residual), inner(own, backward))
    torch.testing.assert_close(inner(axes.spectrum(x), cells), inner(x, axes.from_spectrum(cells)))


def test_an_atom_peaks_in_its_own_cell_on_uneven_subcarriers():
    axes = Axes((3, 4), Band(np.append(UNEVEN, 0.5e6)), DOUBLE)
    theta = torch.nn.functional.pad(axes.place(torch.tensor([[[1234]]])), (0, 3))
    one = torch.ones(1, 1, 1, 1, dtype=torch.complex128)
    spectrum = axes.spectrum(channel(Paths(theta, one, one.real), axes)[0, :, 0]).abs().flatten()
    assert spectrum.argmax() == 1234 and float(spectrum.max()) == pytest.approx(8 * 12)


@given(place=st.tuples(*[st.floats(-9, 9)] * 3))
def test_a_peak_is_placed_between_the_cells(place):
    axes = Axes((6, 8), Band(1e6 * np.arange(8)), DOUBLE)
    theta = torch.tensor([[[[*place, 0, 0, 0]]]], dtype=torch.float64)
    one = torch.ones(1, 1, 1, 1, dtype=torch.complex128)
    score = axes.spectrum(channel(Paths(theta, one, one.real), axes)[0, :, 0]).abs().square()
    found = axes.place(cell := score.argmax().view(1)) + axes.to_summit(score, cell)
    assert axes.wrap(found - theta[..., :3]).abs().max() < 0.04  # a cell is 1.57 wide


@pytest.mark.parametrize("columns", [1, 4, 12])
def test_the_threshold_is_the_gamma_quantile(columns):
    from scipy.special import gammainccinv

    found = float(threshold(torch.tensor(float(columns)), 1000))
    assert found == pytest.approx(gammainccinv(columns, FALSE_ALARMS / 1000), rel=0.05)


def draw(trials=1, channel=None, **settings):
    settings = {"N": 36, "M": 6, "K": 3, "L": 12} | settings
    system = System(channel=channel or Multipath(clusters=(1, 3)), **settings)
    return system.draw(generator(3, "test"), trials)


def run(network, case, layers):
    problem = Problem.build(case.Y, Pilots(case.Phi), case.surface, case.band)
    with torch.no_grad():
        *_, state = network.unroll(problem, layers)
        state = network.conclude(state, problem)
    return problem.restore(state.g, state.h, state.noise_variance[:, 0])


def test_a_fresh_path_network_is_the_analytic_algorithm():
    case = draw(F=4)
    fresh, analytic = (build_network({"kind": "paths", "learnable": x}) for x in (True, False))
    torch.testing.assert_close(run(fresh, case, 3), run(analytic, case, 3))


def test_a_capture_gets_the_same_estimate_in_any_batch():
    case, network = draw(3), uu.load("paths")
    case = case._replace(Y=case.Y.cdouble(), Phi=case.Phi.cdouble())
    together, alone = run(network, case, 4), run(network, case._replace(Y=case.Y[1:2]), 4)
    np.testing.assert_allclose(cascade(together)[1], cascade(alone)[0], atol=1e-4)


def test_gradients_reach_the_capture_and_every_weight():
    case, network = draw(), uu.load("paths")
    Y = case.Y.clone().requires_grad_()
    G, H, _ = network(Y, case.Phi, surface=case.surface)
    torch.view_as_real(G @ H).square().sum().backward()
    for gradient in (Y.grad, *(p.grad for p in network.parameters())):
        assert gradient.isfinite().all() and gradient.any()


def test_more_path_layers_do_no_harm_at_0_db():
    case, network = draw(6, snr_db=0, L=18), uu.load("paths")
    errors = [nmse_db(run(network, case, layers), case) for layers in (6, 12, 20)]
    assert max(np.diff(errors)) < 0.2 and errors[-1] < -6


def test_the_carrier_pays_where_beams_squint():
    one_path = Multipath(clusters=(0, 0), ground=0, spherical=False)
    sizes = {"N": 64, "surface": (1, 64), "M": 1, "L": 8, "F": 16, "snr_db": 30}
    case, network = draw(6, one_path, bandwidth_hz=1.5e9, **sizes), uu.load("paths")
    without = case._replace(band=Band(case.band.offsets_hz))
    with_carrier = nmse_db(run(network, case, 12), case)
    assert with_carrier < -35 and with_carrier < nmse_db(run(network, without, 12), case) - 8


def test_a_curved_wavefront_is_one_atom():
    near = Multipath(clusters=(0, 0), ground=0, distance_m=(4, 4))
    case = draw(2, near, N=256, L=24, carrier_hz=3.5e9, snr_db=15)
    slots = {"slots": 1, "candidates": 1, "learnable": False}
    assert nmse_db(run(build_network({"kind": "paths"} | slots), case, 8), case) < -25


def test_the_diffuse_part_recovers_what_no_atom_can():
    """One plane wave to the antennas, white users, and enough configurations for least squares."""
    rng = np.random.default_rng(0)
    G, H = np.outer(normal(rng, 4), np.ones(16))[None], normal(rng, 1, 16, 3)
    Phi = np.fft.fft(np.eye(16))
    Y = np.einsum("bmn,ln,bnk->blmk", G, Phi, H) + 0.1 * normal(rng, 1, 16, 4, 3)
    network = build_network({"kind": "paths", "slots": 1, "learnable": False})
    case = SimpleNamespace(Y=torch.tensor(Y), Phi=torch.tensor(Phi), surface=(4, 4), band=None)
    error = abs(cascade(run(network, case, 3)) - cascade(SimpleNamespace(G=G, H=H))) ** 2
    assert db(error) < -12


def test_the_diffuse_part_has_converged_when_it_stops(monkeypatch):
    case = System(144, 8, 4, 10, snr_db=10, F=8, channel=Multipath()).draw(generator(1, "test"), 3)
    network = uu.load("paths")
    stopped = cascade(run(network, case, 3))  # so few layers leave it much to do
    network.diffuse.tolerance = 1e-8
    monkeypatch.setattr(diffuse, "MOST_STEPS", 60)
    converged = cascade(run(network, case, 3))
    assert db(abs(stopped - converged) ** 2) < db(abs(converged - cascade(case)) ** 2) - 15


@pytest.mark.parametrize(("powers_db", "kept"), [([20, 15, 10], 3), ([20, 5, -5], 5)])
def test_directions_are_kept_past_the_noise_edge_unless_there_is_a_gap(powers_db, kept):
    rng = np.random.default_rng(0)
    Y = normal(rng, 1, 32, 12, 64)
    Y[:, :, :3] += 10 ** (np.array(powers_db)[:, None] / 20) * normal(rng, 32, 3, 64)
    problem = Problem.build(torch.tensor(Y), Pilots(torch.tensor(normal(rng, 32, 64))), (8, 8))
    assert reduce(problem, 12).used.sum() == kept


def test_a_hessian_without_the_weak_columns_ends_as_well_and_each_trial_on_its_own():
    case = draw(2, Multipath(), N=100, M=12, K=4, L=48, snr_db=25)
    network, problem = uu.load("paths"), Problem.build(case.Y, Pilots(case.Phi), case.surface)
    with torch.no_grad():
        *_, state = network.unroll(problem, 3)
    seen = view(state, False)
    assert design_of(seen, state)[0].shape[1] < seen.weight[0, :, 0].numel()
    sketched = cascade(run(network, case, 5))
    alone = cascade(run(network, case._replace(Y=case.Y[:1]), 5))
    error = db(abs(sketched - cascade(case)) ** 2)
    assert db(abs(alone[0] - sketched[0]) ** 2) < error - 20
    network.effort = network.effort._replace(left_out=0)
    assert error < db(abs(cascade(run(network, case, 5)) - cascade(case)) ** 2) + 0.3


def test_one_antenna_shares_its_gram_matrix_exactly():
    case, network = draw(M=1), uu.load("paths")
    case = case._replace(Y=case.Y.cdouble(), Phi=case.Phi.cdouble())
    shared, network.effort = run(network, case, 3), network.effort._replace(shares_gram=False)
    np.testing.assert_allclose(cascade(shared), cascade(run(network, case, 3)), atol=1e-6)


def test_a_shared_gram_matrix_ends_as_well_where_the_singular_values_spread():
    case, network = draw(6, Multipath(), N=32, M=16, K=4, L=32), uu.load("paths")
    shared = nmse_db(run(network, case, network.depth), case)
    network.effort = network.effort._replace(shares_gram=False)
    assert shared < nmse_db(run(network, case, network.depth), case) + 0.3


def test_lean_layers_learn_the_shape_of_every_strong_wave_in_the_near_field():
    near = Multipath((8, 8), (1, 1), k_factor_db=(0, 0), decay_db=(3, 3), distance_m=(2, 4))
    case, network = draw(1, near, N=400, M=8, K=2, L=96, snr_db=30), uu.load("paths")
    errors = []
    for effort in (network.effort, Effort(), network.effort._replace(bends_from=np.inf)):
        network.effort = effort
        errors.append(db(abs(cascade(run(network, case, network.depth)) - cascade(case)) ** 2))
    lean, exact, plane_waves = errors
    assert lean < exact + 1 and lean < plane_waves - 3


@pytest.mark.parametrize(("phases", "is_even"), [("random", True), ("dft", False)])
def test_a_lean_search_weighs_the_beams_unless_they_are_seen_alike(phases, is_even):
    case = draw(N=100, L=24, phases=phases)
    state = uu.load("paths").start(Problem.build(case.Y, Pilots(case.Phi), case.surface))
    assert state.is_even == is_even
    design = design_of(view(state, False), state)
    exact, flat = (cell_energy(*design, state.axes, x).mean((2, 3, 4)) for x in (False, True))
    torch.testing.assert_close(flat, exact, rtol=0.01, atol=0)


@pytest.mark.parametrize("count", [12, 200])
def test_crowding_is_a_kernel_density_over_that_of_an_even_spread(count):
    rng, axes = np.random.default_rng(0), Axes((6, 9), None, torch.ones(1, dtype=torch.float64))
    theta, weight = rng.uniform(-9, 9, (2, count // 2, 2)), rng.random((2, count // 2))
    found = crowding(*(torch.tensor(x)[None] for x in (theta, theta, weight)), axes)[0, 1, :, 0]
    period = np.pi * np.array([6, 9])
    apart = (theta - theta[1, 0] + period / 2) % period - period / 2
    counted = weight >= np.sort(weight.ravel())[-min(count, NEIGHBOURS)]
    weight[1, 0] = 0
    for kind, width, mask in [(0, 1.5 * np.pi, np.array([[0], [1]])), (2, 2 * np.pi, counted)]:
        near = (mask * weight * np.exp(-(apart**2).sum(-1) / (2 * width**2))).sum()
        even = np.prod(width * np.sqrt(2 * np.pi) / period)
        wanted = np.log((near / even + 1) / ((mask * weight).sum() + 1)) / 2
        assert float(found[kind]) == pytest.approx(wanted, abs=1e-6)


def test_a_layer_sends_no_constant_to_the_device():
    sent = []

    class Watch(TorchFunctionMode):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            index = args[1] if func.__name__ == "__getitem__" else None
            listed = any(isinstance(i, list) for i in (index if type(index) is tuple else [index]))
            if listed or func.__name__ in ("tensor", "as_tensor", "new_tensor"):
                sent.append(func.__name__)
            return func(*args, **(kwargs or {}))

    case, network = draw(F=4), uu.load("paths")
    problem = Problem.build(case.Y, Pilots(case.Phi), case.surface, case.band)
    with torch.no_grad(), Watch():
        state = network.start(problem)
        at_the_start = len(sent)
        network.conclude(network.step(state, problem, 0), problem)
    assert 0 < at_the_start == len(sent)
