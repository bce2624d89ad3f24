"""Wideband channel models, sequences, and channels from path lists and from Sionna."""

import numpy as np
import pytest
import torch
from support import normal

from unfolded_uamp.files.datasets.channels import read_channels
from unfolded_uamp.files.datasets.path_lists import read_ray_traced, read_site
from unfolded_uamp.system import signal
from unfolded_uamp.system.channels.rays import render
from unfolded_uamp.system.channels.wideband import FewPaths, Tapped
from unfolded_uamp.system.simulation import System, generator

LIGHT = 299_792_458.0


def drawn(system, trials=1):
    return system.draw(generator(0, "test"), trials, dtype=torch.complex128)


def unit(x):
    return x / np.sqrt(np.mean(abs(x) ** 2))


def test_taps_are_a_sample_apart_and_have_their_powers():
    draw = drawn(System(16, 8, 8, 2, F=8, channel=Tapped(3, 10)), 20)
    power = np.mean(abs(np.fft.ifft(draw.H, axis=1)) ** 2, (0, 2, 3))
    wanted = np.array([1, 10**-0.5, 0.1, 0, 0, 0, 0, 0])
    np.testing.assert_allclose(power, wanted / wanted.sum(), rtol=0.08, atol=1e-20)


def test_a_sequence_shares_g_and_is_reflected_in_parts(monkeypatch):
    monkeypatch.setattr(signal, "CASCADE_ENTRIES", 100)
    system = System(6, 3, 2, 4, F=5, S=3, snr_db=200, direct_db=0, channel=Tapped())
    draw = drawn(system, 2)
    assert draw.Y.shape == (2, 3, 5, 4, 3, 2) and draw.is_sequence
    assert (draw.G[:, 0] == draw.G[:, 2]).all() and (draw.H[:, 0] != draw.H[:, 2]).all()
    clean = np.einsum("...mn,ln,...nk->...lmk", draw.G, draw.Phi, draw.H)
    np.testing.assert_allclose(draw.Y - draw.direct.unsqueeze(-3), clean, atol=1e-7)
    earlier = system.calibration(draw, generator(1, "test"))
    assert (earlier.G == draw.G).all() and (earlier.H != draw.H).all() and len(earlier.Phi) == 7


def test_the_scene_is_that_of_the_draw():
    system = System(16, 4, 2, 4, F=3, channel=FewPaths(2, 1))
    G, _ = render(system.scene(generator(0, "test")), system.link("test"))
    np.testing.assert_array_equal(drawn(system).G[0], G)
    assert np.linalg.matrix_rank(G[0]) == 2


@pytest.mark.parametrize("wrong", [{"F": 0}, {"S": 1.5}, {"F": 8, "carrier_hz": 28}])
def test_a_wrong_band_or_sequence_is_refused(wrong):
    with pytest.raises(ValueError, match=list(wrong)[-1]):
        System(4, 2, 2, 4, **wrong)


def site_arrays(rng):
    arrays = {"carrier_hz": 3e9}
    for side, shape in (("g", (1, 3)), ("h", (1, 1, 3))):
        arrays[f"{side}_gain"] = normal(rng, *shape) * [1, 1, 0]
        arrays[f"{side}_delay"] = rng.uniform(0, 1e-7, shape)
        arrays[f"{side}_ris_range"] = rng.uniform(1, 2, shape) * [1, 1, 0]
        for end in ("ris", "bs"):
            towards = rng.standard_normal((*shape, 3))
            arrays[f"{side}_{end}_direction"] = (
                towards / np.linalg.norm(towards, axis=-1)[..., None]
            )
    return arrays


def test_a_site_is_its_spherical_waves(tmp_path):
    arrays = site_arrays(np.random.default_rng(0))
    np.savez(tmp_path / "site.npz", **arrays)
    draw = drawn(System(6, 1, 1, 2, F=4, channel=read_site(tmp_path / "site.npz")))
    assert draw.band.carrier_hz == 3e9
    f = draw.band.offsets_hz[:, None, None]
    elements = LIGHT / 6e9 * np.array([[x, 0, z] for z in (-0.5, 0.5) for x in (-1, 0, 1)])
    for side, got in (("g", draw.G), ("h", draw.H)):
        gain, delay, far = (arrays[f"{side}_{k}"].ravel() for k in ("gain", "delay", "ris_range"))
        source = far[:, None] * arrays[f"{side}_ris_direction"].reshape(3, 3)
        lead = far - np.linalg.norm(source - elements[:, None], axis=-1)
        waves = gain * np.exp(2j * np.pi * ((3e9 + f) * lead / LIGHT - f * delay))
        np.testing.assert_allclose(got.view(4, 6), unit(waves.sum(-1)), atol=1e-9)


@pytest.mark.parametrize(
    ("name", "factor", "text"),
    [("g_delay", 1e9, "seconds"), ("h_ris_direction", 2, "unit"), ("h_gain", 0, "a path a link")],
)
def test_a_site_in_wrong_units_is_refused(tmp_path, name, factor, text):
    arrays = site_arrays(np.random.default_rng(0))
    np.savez(tmp_path / "site.npz", **arrays | {name: factor * arrays[name]})
    with pytest.raises(ValueError, match=f"{name}.*{text}"):
        read_site(tmp_path / "site.npz")


def write_lists(folder, rng, separator=" ", mark=".", encoding="utf-8"):
    blocks = [rng.uniform(-90, 90, (rng.integers(1, 4), 7)) * [1, 1e-9, *[1] * 5] for _ in range(3)]
    texts = [
        "".join(separator.join(map(repr, row)).replace(".", mark) + "\r\n" for row in b.tolist())
        for b in blocks
    ]
    (folder / "Info_BR.txt").write_text(texts[0], encoding)
    (folder / "Info_RM.txt").write_text("<ue>\r\n".join(texts[1:]), encoding)
    return blocks


@pytest.mark.parametrize("seed", range(8))
def test_written_path_lists_read_back_equal(tmp_path, seed):
    style = [(" ", "."), (",", "."), (";", ","), ("\t", ".")][seed % 4]
    blocks = write_lists(
        tmp_path, np.random.default_rng(seed), *style, ["utf-8", "utf-16"][seed // 4]
    )
    model = read_ray_traced(tmp_path)
    for got, wanted in zip([model.station_paths, *model.user_paths], blocks, strict=True):
        np.testing.assert_array_equal(got, wanted)


@pytest.mark.parametrize("name", ["Info_RM.txt", "site.npz"])
def test_a_damaged_path_list_is_refused_in_one_line_or_gives_channels(tmp_path, name):
    rng, path, refused = np.random.default_rng(0), tmp_path / name, 0
    write_lists(tmp_path, rng)
    np.savez(tmp_path / "site.npz", **site_arrays(rng))
    whole = path.read_bytes()
    for case in range(60):
        data = bytearray(whole)
        data[rng.integers(len(data))] = rng.integers(256)
        path.write_bytes(data if case % 2 else whole[: rng.integers(len(whole))])
        try:
            model = read_site(path) if name == "site.npz" else read_ray_traced(tmp_path)
        except ValueError as error:
            assert name in str(error) and "\n" not in str(error)
            refused += 1
        else:
            assert drawn(System(4, 2, 1, 2, F=2, channel=model)).Y.isfinite().all()
    assert refused > 20


def test_a_listed_delay_turns_the_phase_across_the_band(tmp_path):
    (tmp_path / "Info_BR.txt").write_text("0 1e-8 0 0 0 0 0")
    (tmp_path / "Info_RM.txt").write_text("90 3e-9 0 0 0 0 0  # one path")
    draw = drawn(System(1, 1, 1, 1, F=4, channel=read_ray_traced(tmp_path)))
    turns = -2j * np.pi * draw.band.offsets_hz
    np.testing.assert_allclose(draw.G.flatten(), np.exp(turns * 1e-8))
    np.testing.assert_allclose(draw.H.flatten(), 1j * np.exp(turns * 3e-9))


@pytest.mark.parametrize("uplink", [False, True])
def test_sionna_arrays_load_with_their_axes_and_element_order(tmp_path, uplink):
    rng, f = np.random.default_rng(0), np.array([-2e6, 1e5, 3e6])
    G, H = normal(rng, 3, 2, 6), normal(rng, 3, 6, 4)
    order = [0, 3, 1, 4, 2, 5]  # down the columns of 2 x 3
    g = G[:, :, order].T.reshape(1, 6, 1, 2, 1, 3)
    h = H[:, order].T.reshape(4, 1, 1, 6, 1, 3)
    g, h = (x.transpose(2, 3, 0, 1, 4, 5) if uplink else x for x in (g, h))
    np.savez(tmp_path / "cfr.npz", bs_to_ris=g, ris_to_users=h, frequencies_hz=f)
    model = read_channels(tmp_path / "cfr.npz")
    draw = drawn(System(6, 2, 4, 2, F=3, channel=model))
    np.testing.assert_allclose(draw.G[0], unit(G))
    np.testing.assert_allclose(draw.H[0], unit(H))
    np.testing.assert_array_equal(draw.band.offsets_hz, f)
    np.testing.assert_allclose(drawn(System(6, 2, 4, 2, channel=model)).G[0], unit(G[1]))
    with pytest.raises(ValueError, match=r"system\.F=3"):
        System(6, 2, 4, 2, F=8, channel=model)


@pytest.mark.parametrize(
    ("g_shape", "h_shape", "text"),
    [
        ((8, 4), (2, 8), "G and H are transposed"),
        ((8, 4), (8, 2), "G is transposed"),
        ((5, 4, 8), (5, 2, 8), "H is transposed"),
        ((8, 4, 5), (2, 8, 5), "G and H are transposed"),
        ((8, 4), (4, 8), "transposed"),
    ],
)
def test_transposed_channels_are_named(tmp_path, g_shape, h_shape, text):
    np.savez(tmp_path / "channels.npz", G=np.ones(g_shape), H=np.ones(h_shape))
    with pytest.raises(ValueError, match=text):
        drawn(System(8, 4, min(h_shape), 2, channel=read_channels(tmp_path / "channels.npz")))
