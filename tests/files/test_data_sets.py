"""Channel data sets as ray tracers and learning projects save them."""

import numpy as np
import pytest
from support import cascade, normal

from unfolded_uamp.files.datasets.channels import read_channels
from unfolded_uamp.files.datasets.path_lists import read_site
from unfolded_uamp.system.channels import Link

RNG = np.random.default_rng(0)
G, POOL = normal(RNG, 4, 6), normal(RNG, 200, 6)


def unit(x):
    return x / np.sqrt(np.mean(abs(x) ** 2))


def parts(array, at):
    return np.stack([array.real, array.imag], at)


@pytest.fixture
def stored(tmp_path):
    def read(variables, **settings):
        np.savez(tmp_path / "set.npz", **variables)
        return read_channels(tmp_path / "set.npz", **settings)

    return read


def draw(model, N=6, M=4, K=4, split="test", seed=0, offsets=None, surface=None):
    link = Link(N, M, K, surface or (1, N), (1, M), split, offsets_hz=offsets)
    return model(link, np.random.default_rng(seed))


def users(H, pool=POOL):
    """Which of the pool each column is."""
    distances = np.linalg.norm(H.T[:, None] - [unit(user) for user in pool], axis=-1)
    assert distances.min(1).max() < 1e-9
    return distances.argmin(1).tolist()


@pytest.mark.parametrize(
    "variables",
    [
        {"G": G, "H": POOL},
        {"G": G, "H": POOL.T},
        {"G": G, "H": POOL[..., None]},
        {"G": G, "H": POOL.T[:, None]},
        {"G": G.T[None], "H": POOL[:, None]},  # DeepMIMO's, from here on
        {"G": G[None], "H": POOL[:, None]},
        {"G": G.T[None, ..., None], "H": POOL[:, None, :, None]},
    ],
)
def test_users_are_drawn_from_a_pool_and_its_splits_stay_apart(stored, variables):
    model, seen = stored(variables), {}
    for split in ("train", "test"):
        pairs = [draw(model, split=split, seed=seed) for seed in range(5)]
        seen[split] = [user for _, H in pairs for user in users(H)]
        assert all(len(set(users(H))) == 4 for _, H in pairs)
        np.testing.assert_allclose(pairs[0][0], unit(G))
    assert max(seen["train"]) < 140 and min(seen["test"]) >= 160 and len(set(seen["test"])) > 4
    with pytest.raises(ValueError, match="40 users for the test split"):
        draw(model, K=50)


def test_deepmimos_subcarriers(stored):
    g, pool = normal(RNG, 1, 6, 4, 3), normal(RNG, 20, 1, 6, 3)
    model = stored({"G": g, "H": pool})
    wide, H = draw(model, K=2, offsets=np.arange(3.0))
    np.testing.assert_allclose(wide, unit(g[0].T))
    assert len(users(H.reshape(18, 2), pool[:, 0].swapaxes(1, 2).reshape(20, 18))) == 2
    np.testing.assert_allclose(draw(model, K=2)[0], unit(g[0, ..., 0].T))
    assert model.carrier_hz > 1e15
    with pytest.raises(ValueError, match=r"system\.F=3"):
        draw(model, K=2, offsets=np.arange(5.0))


@pytest.mark.parametrize("as_rows", [True, False])
def test_users_without_a_path_are_left_out_and_counted(tmp_path, stored, command, as_rows):
    pool = POOL * (np.arange(200) % 4 > 0)[:, None]
    model = stored({"G": G, "H": pool if as_rows else pool.T})
    assert all(user % 4 for user in users(draw(model, K=30)[1]))
    settings = ["channel=file", f"channel.path={tmp_path / 'set.npz'}", "system={N:6,M:4,K:4}"]
    assert (
        "50 of 200 users have no path"
        in command("simulate", "-o", tmp_path / "a.h5", *settings).err
    )


def test_a_sites_users_without_a_path_are_left_out(tmp_path):
    arrays = {"carrier_hz": 3e9, "g_bs_direction": [[[0, 1, 0]]]}
    for side, gain in (("g", np.ones((1, 1))), ("h", np.array([[[0], [1], [0], [1j]]]))):
        arrays |= {f"{side}_gain": gain, f"{side}_delay": np.zeros(gain.shape)}
        arrays[f"{side}_ris_direction"] = abs(gain)[..., None] * [0, 1, 0]
    np.savez(tmp_path / "site.npz", **arrays)
    site = read_site(tmp_path / "site.npz")
    assert "2 of 4 users" in site.left_out
    assert set(draw(site, K=2)[1][0].round(9)) == {1, 1j}


@pytest.mark.parametrize(("name", "at"), [("first", 0), ("last", -1)])
def test_real_and_imaginary_parts_on_an_axis(stored, name, at):
    g, h = normal(RNG, 5, 4, 6), normal(RNG, 5, 6, 3)
    variables = {"G": parts(g, at), "H": parts(h, at)}
    model = stored(variables, parts=name)
    np.testing.assert_array_equal(model.G, g)
    np.testing.assert_array_equal(model.H, h)
    if name == "first":  # these are also two sets of real channels
        with pytest.raises(ValueError, match=r"channel\.parts to one of: none  first"):
            stored(variables)
    else:
        np.testing.assert_array_equal(stored(variables).H, h)


class Set:
    G, H = normal(RNG, 10, 4, 6), normal(RNG, 10, 6, 3)


@pytest.mark.parametrize(
    ("save", "K"),
    [
        (lambda C: C, 3),
        (lambda C: C.transpose(3, 2, 1, 0), 3),
        (lambda C: parts(C, 1), 3),
        (lambda C: C.swapaxes(2, 3).reshape(10, 6, 12).swapaxes(1, 2), 3),
        (lambda C: parts(C[..., 0].swapaxes(1, 2), -1), 1),
    ],
)
def test_cascaded_channels_alone_come_back_at_unit_power(stored, save, K):
    drawn = Set()
    drawn.G, drawn.H = draw(stored({"cascaded": save(cascade(Set))}), K=K, split="validation")
    np.testing.assert_allclose(cascade(drawn), unit(cascade(Set)[7, ..., :K]), atol=1e-12)


def test_cascaded_channels_that_do_not_fit(stored):
    with pytest.raises(ValueError, match="rank one"):
        draw(stored({"cascaded": normal(RNG, 10, 6, 4, 3)}), K=3)
    with pytest.raises(ValueError, match=r"set system\.N"):
        draw(stored({"cascaded": cascade(Set)}), N=5, K=3)
    square = {"labels": normal(RNG, 10, 6, 6)}
    with pytest.raises(ValueError, match=r"channel\.cascaded_name"):
        stored(square)
    with pytest.raises(ValueError, match="one of: BNM  BMN"):
        draw(stored(square, cascaded_name="labels"), M=6, K=1)
    g, h = draw(stored(square, cascaded_name="labels", layout="BMN"), M=6, K=1, split="validation")
    np.testing.assert_allclose(g * h.T, unit(square["labels"][7]))


def test_training_and_evaluation_on_cascaded_channels(tmp_path, stored, command, no_plots):
    stored({"cascaded": cascade(Set)})
    data = ["experiment=smoke", "channel=file", f"channel.path={tmp_path / 'set.npz'}"]
    data += ["system={N:6,M:4,K:3,L:8}"]
    assert (
        "trained" in command("train", *data, "trainer.max_steps=2", f"output_dir={tmp_path}/a").out
    )
    command("evaluate", *data, "evaluation.methods=[unfolded]", f"output_dir={tmp_path}/b")
    rows = (tmp_path / "b/results.csv").read_text().splitlines()
    assert float(next(row for row in rows if ",20,unfolded" in row).split(",")[4]) < -17


def traced(g, h, user_antennas=1):
    """Sionna's arrays for the downlink, from (M, N) and (N, K)."""
    h = h.T.reshape(-1, user_antennas, 1, len(h), 1, 1)
    return {"bs_to_ris": g.T.reshape(1, len(g.T), 1, -1, 1, 1), "ris_to_users": h}


@pytest.mark.parametrize(("M", "antennas", "K"), [(6, 1, 3), (4, 4, 4), (4, 6, 6)])
@pytest.mark.parametrize("direction", ["downlink", "uplink"])
def test_a_direction_that_sizes_hide_is_asked_for(stored, M, antennas, K, direction):
    g, h = normal(RNG, M, 6), normal(RNG, 6, K)
    variables = traced(g, h, antennas)
    if direction == "uplink":
        variables = {name: x.transpose(2, 3, 0, 1, 4, 5) for name, x in variables.items()}
    with pytest.raises(ValueError, match=rf"channel\.direction to one of:.* {direction} "):
        stored(variables)
    for got, wanted in zip(
        draw(stored(variables, direction=direction), M=M, K=K), (g, h), strict=True
    ):
        np.testing.assert_allclose(got, unit(wanted))


@pytest.mark.parametrize("second", [0.05, -1])
def test_two_polarisations_are_not_twice_the_elements(stored, second):
    column, row = np.divmod(np.arange(32), 4)
    waves = np.exp(1j * RNG.uniform(-2, 2, (7, 2)) @ [row, column]) + 0.1 * normal(RNG, 7, 32)
    wide = {"N": 32, "K": 3, "surface": (4, 8)}
    draw(stored(traced(waves[:4], waves[4:].T)), **wide)

    dual = np.hstack([waves[:, :16], second * waves[:, :16]])
    variables, square = traced(dual[:4], dual[4:].T), {"N": 16, "K": 3, "surface": (4, 4)}
    for sizes in (wide, square):
        with pytest.raises(ValueError, match=r"channel\.polarisation=first or second"):
            draw(stored(variables), **sizes)
    draw(stored(variables, polarisation="single"), **wide)
    got = draw(stored(variables, polarisation="second"), **square)[0]
    np.testing.assert_allclose(
        got, unit(dual[:4, 16:].reshape(4, 4, 4).swapaxes(1, 2).reshape(4, 16))
    )


def test_squint_can_be_turned_off(stored):
    variables = traced(G, POOL.T) | {"carrier_hz": 28e9}
    assert stored(variables).carrier_hz == 28e9
    assert stored(variables, squint=False).carrier_hz > 1e15
