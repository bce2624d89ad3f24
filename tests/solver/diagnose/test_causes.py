"""Captures that break the model get an honest figure, or a warning that names what cures them."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from support import db, dft, link, nmse_db, normal

import unfolded_uamp as uu
from unfolded_uamp.system.channels import Multipath, Tapped
from unfolded_uamp.system.faults import Faults
from unfolded_uamp.system.simulation import System, generator

LAB = {"N": 16, "M": 8, "K": 4, "L": 24, "snr_db": 30}
STREET = Multipath(clusters=(2, 4), blocked=0, k_factor_db=(8, 12))
RICH = System(16, 8, 4, 32, snr_db=25, bits=2)
FEW = System(64, 8, 4, 32, snr_db=25, bits=2, channel=STREET)
BAND = System(16, 8, 4, 24, F=16, channel=Tapped())


def estimate(Y, Phi, **arguments):
    """The result, and the text of all its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", uu.EstimationWarning)
        result = uu.estimate(Y, Phi, **arguments)
    return result, "\n".join(str(warning.message) for warning in caught)


def drawn(system, surface=False, seed=5, **more):
    draw = system.draw(generator(seed, "test"))
    return draw, *estimate(draw.Y, draw.Phi, **draw.options(surface), **more)


FAULTS = [
    ({"jitter_deg": 15}, "phase, gain or delay"),
    ({"gain_db": 2}, "phase, gain or delay"),
    ({"unlocked": True}, ""),
    ({"state_loss_db": 6, "state_error_deg": 20}, "states"),
    ({"bursts": 0.1}, "bursts"),
    ({"lost": 0.1}, "observed="),
    ({"jammer_db": 12}, "interferer"),
]


@pytest.mark.parametrize(("faults", "text"), FAULTS)
@pytest.mark.parametrize("system", [RICH, FEW], ids=["plain", "surface"])
def test_a_fault_names_calibrate(system, faults, text):
    _, _, said = drawn(replace(system, faults=Faults(**faults)), system is FEW)
    assert "calibrate=True" in said and text in said


@pytest.mark.parametrize(
    ("faults", "text"),
    [
        ({"jitter_deg": 15}, "phase"),
        ({"timing_samples": 0.2}, "delay"),
        ({"dispersion_deg": 30}, "states"),
        ({"stuck": 0.1}, "stuck"),
        ({"element_deg": 15}, "deviate"),
    ],
)
def test_a_band_of_few_paths_cannot_hide_a_fault(faults, text):
    """A warning always gives the remedy. It can take a few large turns of phase for bursts."""
    system, named = replace(FEW, F=8, direct_db=0, faults=Faults(**faults)), 0
    gaps = []
    for seed in range(5, 10):
        draw, result, said = drawn(system, True, seed)
        true = draw.prediction_error(result.predict(draw.new_phases()))
        assert "calibrate=True" in said
        named += text in said
        gaps.append(db(result.expected_nmse) - db(true))
    assert named >= 3 and min(gaps) > -6 and -3 < np.median(gaps) < 6


@pytest.mark.parametrize("system", [RICH, FEW, replace(FEW, F=8, direct_db=0), BAND])
def test_sound_hardware_is_not_blamed(system):
    assert not drawn(system, system.channel is STREET)[2]


def test_a_call_that_calibrates_is_not_told_to():
    _, _, said = drawn(replace(RICH, snr_db=-8, faults=Faults(jitter_deg=15)), calibrate=True)
    assert "poor estimate" in said and "calibrate" not in said


def test_an_amplitude_that_follows_the_phase_names_calibrate():
    case = link(**LAB)
    real = case.Phi * (0.2 + 0.8 * ((np.sin(np.angle(case.Phi)) + 1) / 2) ** 1.6)
    assert "calibrate=True" in estimate(link(**LAB, Phi=real).Y, case.Phi)[1]


def test_square_gaussian_pilots_have_an_honest_figure():
    rng, case = np.random.default_rng(3), link(**LAB | {"K": 8})
    X = normal(rng, 8, 8) / 8**0.5
    result, _ = estimate(case.clean @ X + 1.6**0.5 * normal(rng, 24, 8, 8), case.Phi, pilots=X)
    assert db(result.expected_nmse) == pytest.approx(nmse_db(result, case), abs=3)


@pytest.mark.parametrize(
    ("blank", "text"),
    [
        (lambda f, s, k: f % 4 != k, "combs"),
        (lambda f, s, k: (f == 0) | (f == 8) | (f == 15), "subcarrier 0, 8, 15 "),
        (lambda f, s, k: s % 4 != k, "take turns"),
        (lambda f, s, k: k == 2, "user 2 "),
        (lambda f, s, k: s == 5, "slot 5 "),
    ],
)
def test_zeros_name_observed_and_nothing_else(blank, text):
    draw = BAND.draw(generator(5, "test"))
    f, slot, _, k = np.indices(draw.Y.shape[1:], sparse=True)
    hidden = np.broadcast_to(blank(f, slot, k), draw.Y.shape[1:])
    Y, Phi = np.where(hidden, 0, draw.Y[0]), draw.Phi.numpy()
    said = estimate(Y, Phi, **draw.options())[1]
    assert text in said and "observed=" in said and "\n" not in said
    assert "zeros for" not in estimate(Y, Phi, observed=~hidden, **draw.options())[1]


@pytest.mark.parametrize("level", [1, 30])
def test_a_spike_names_its_subcarrier(level):
    draw = BAND.draw(generator(5, "test"))
    draw.Y[:, 9] += 4 * level
    said = estimate(draw.Y, draw.Phi, **draw.options())[1]
    assert "spike on subcarrier 9 " in said and "observed=" in said and "direct" not in said


def test_a_capture_without_phases_or_imaginary_parts_is_told_so():
    case = link(**LAB, Phi=np.sign(np.random.default_rng(0).standard_normal((24, 16))))
    said = estimate(abs(case.Y) ** 2, case.Phi)[1]
    assert "no phase" in said and "power_only" in said and "direct" not in said
    assert "no imaginary part" in estimate(case.Y.real + 0j, case.Phi)[1]


@pytest.mark.parametrize("mistake", [np.conj, lambda Phi: np.roll(Phi, 1, 0)])
def test_a_mistake_in_phi_is_named_whichever_model_wins(mistake):
    draw = replace(FEW, L=48).draw(generator(5, "test"))
    Y, Phi = draw.Y[0].numpy(), mistake(draw.Phi.numpy())
    said = estimate(Y, Phi)[1]
    assert ("conjugate" in said or "slot off" in said) and said == estimate(Y, Phi, surface=(8, 8))[
        1
    ]


def test_a_band_in_the_order_of_the_fft_is_told_the_other_order():
    draw = replace(FEW, L=12, F=16, bandwidth_hz=2e7).draw(generator(5, "test"))
    assert not estimate(draw.Y, draw.Phi, **draw.options(True))[1]
    assert "fftfreq" in estimate(draw.Y.roll(8, 1), draw.Phi, **draw.options(True))[1]


@pytest.mark.parametrize("L", [16, 24])
@pytest.mark.parametrize("channel", [RICH.channel, STREET])
def test_a_column_for_each_group_of_elements_is_told_of_groups(channel, L):
    Phi = dft(L, L)[:, :16]
    each = Phi.reshape(L, 4, 4).repeat(2, 1).repeat(2, 2).reshape(L, 64)
    draw = System(64, 8, 4, L, channel=channel, Phi=each).draw(generator(5, "test"))
    said = estimate(draw.Y[0].numpy(), Phi)[1]
    assert "group" in said and "'ls'" in said and "slot off" not in said


def test_the_advised_count_of_configurations_is_enough_with_a_constant_element():
    Phi = np.exp(2j * np.pi * np.random.default_rng(0).random((40, 16)))
    Phi[:, 3] = 1
    said = estimate(link(16, 8, 1, Phi=Phi[:10]).Y, Phi[:10], direct_link=True)[1]
    assert "use 16 or more" in said  # 15 elements and the direct link
    said = estimate(link(16, 8, 1, snr_db=-5, Phi=Phi).Y, Phi, direct_link=True)[1]
    assert "poor estimate" in said and "Too few" not in said


@pytest.mark.parametrize("kind", ["guards", "comb"])
def test_subcarriers_that_hold_only_noise_are_told_of_observed(kind):
    draw = replace(FEW, L=24, F=16, bandwidth_hz=2e6).draw(generator(5, "test"))
    Y, f, rng = draw.Y[0].numpy(), np.arange(16)[:, None], np.random.default_rng(0)
    sent = (f > 1) & (f < 15) if kind == "guards" else f % 2 == np.arange(Y.shape[-1]) % 2
    noise = rng.normal(size=(*Y.shape, 2)) @ [1, 1j] * (draw.noise_variance / 2) ** 0.5
    assert "only noise" not in estimate(Y, draw.Phi, **draw.options(True))[1]
    said = estimate(np.where(sent[:, None, None], Y, noise), draw.Phi, **draw.options(True))[1]
    assert "only noise" in said and "observed=" in said


def test_grouped_columns_are_not_told_to_sound_more_and_a_masked_array_is_refused():
    Phi = dft(16, 16).repeat(2, 1)
    draw = System(32, 2, 2, 16, Phi=Phi).draw(generator(5, "test"))
    said = estimate(draw.Y[0].numpy(), Phi)[1]
    assert "switch in groups" in said and "or more that differ" not in said
    with pytest.raises(ValueError, match="observed=~Y"):
        uu.estimate(np.ma.array(draw.Y[0].numpy(), mask=True), Phi)
