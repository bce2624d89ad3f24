"""`simulate` and `evaluate` on bands and sequences."""

import numpy as np
import pytest
import torch

import unfolded_uamp as uu
from unfolded_uamp.cli import simulate
from unfolded_uamp.evaluation.methods import Own, named
from unfolded_uamp.evaluation.trial import Point, Rate, Trials
from unfolded_uamp.files.datasets.channels import read_channels
from unfolded_uamp.system.channels.wideband import FewPaths, Tapped
from unfolded_uamp.system.simulation import System, generator


def scores(system, names, rate=None, **own):
    methods = {name: named(name, None) for name in names} | own
    trials = Trials(methods, 0, True, rate, False, torch.device("cpu"))
    return trials.run(Point("", 0, system, None, "one"), 0)


def test_a_band_is_scored_as_a_whole():
    def mine(Y, Phi):
        return uu.estimate(Y, Phi, method="krf")

    system = System(4, 4, 2, 8, F=16, channel=Tapped(2))
    rows = scores(system, ["subcarriers", "one-by-one", "ls", "krf", "shared"], mine=Own(mine))
    draw = system.draw(generator(0, "test"))
    truth = torch.einsum("fmn,fnk->fnmk", draw.G[0], draw.H[0])
    got = torch.einsum("nl,flmk->fnmk", draw.Phi.pinverse(), draw.Y[0])
    assert rows["ls"]["nmse"] == pytest.approx(
        float((got - truth).norm() / truth.norm()) ** 2, 1e-3
    )
    assert rows["mine"]["nmse"] == pytest.approx(rows["krf"]["nmse"], 1e-3)
    assert rows["one-by-one"]["nmse"] == pytest.approx(rows["crlb"]["nmse"], 0.2)
    assert rows["subcarriers"]["nmse"] < rows["one-by-one"]["nmse"] / 3
    assert "system.S" in rows["shared"]


def test_few_paths_have_their_own_bound():
    rows = scores(System(16, 4, 2, 8, F=4, channel=FewPaths(2)), ["omp", "nomp"], Rate(100))
    assert rows["nomp"]["nmse"] < rows["omp"]["nmse"]
    assert rows["path-crlb"]["nmse"] < rows["omp"]["nmse"] < 0.1
    rates = [rows[name]["rate"] for name in ("random-phases", "omp", "perfect-knowledge")]
    assert rates[0] < rates[1] < 1.01 * rates[2]


def test_the_three_ways_of_a_sequence_reach_their_bounds():
    rows = scores(System(8, 8, 2, 6, S=20, snr_db=25), ["unfolded", "shared", "known"])
    for method, bound in (("unfolded", "crlb"), ("shared", "crlb-shared"), ("known", "crlb-known")):
        assert rows[method]["nmse"] == pytest.approx(rows[bound]["nmse"], 0.25)
    assert rows["crlb-known"]["nmse"] < rows["crlb-shared"]["nmse"] < rows["crlb"]["nmse"] / 2


@pytest.mark.parametrize("layout", ["python", "matlab"])
def test_simulate_writes_a_wideband_sequence(tmp_path, layout):
    path, sizes = tmp_path / "a.npz", ["system={N:6,M:4,K:2,L:7,F:5,S:3}", "channel=tapped"]
    simulate.main(["-o", str(path), "--output-layout", layout, *sizes])
    data, stored = np.load(path), read_channels(path)
    assert data["Y"].shape == {"python": (3, 5, 7, 4, 2), "matlab": (4, 2, 7, 5, 3)}[layout]
    assert data["shared_G"] and data["carrier"] == 28e9 and stored.H.shape == (3, 5, 6, 2)
    np.testing.assert_array_equal(stored.offsets_hz, [-4e7, -2e7, 0, 2e7, 4e7])
