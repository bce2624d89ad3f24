"""Hopeless work is refused by its size, before memory is taken."""

import tracemalloc

import numpy as np
import pytest
from support import ROOT

import unfolded_uamp as uu
from unfolded_uamp.system.limits import LIMITS, check_captures, check_draw, check_phases
from unfolded_uamp.system.phases import PHASES


def ones(*shape):
    return np.broadcast_to(np.complex64(1), shape)


def test_the_largest_real_links_pass_and_the_docs_state_every_limit():
    check_phases(4097, 4096, has_surface=True)
    check_captures(L=128, N=4096, M=64, K=16, F=512)
    check_captures(L=64, N=1024, M=64, K=16, S=1000)
    check_draw(L=64, N=4096, M=16, K=8, F=512)
    page = (ROOT / "docs/limits.md").read_text().lower()
    for most, counted, _ in LIMITS.values():
        assert f"| {counted.lower()} | {most:,} |" in page


@pytest.mark.parametrize(
    ("Y", "Phi", "settings", "text"),
    [
        ((4, 2, 20_000), (4, 4), {}, "K = 20,000 is over the limit of 1,024"),
        ((4, 2, 2), (4, 10_000), {"surface": (100, 100)}, "N = 10,000 is over the limit of 8,192"),
        ((4, 2, 2), (4, 4096), {"surface": (64, 64), "checkpoint": "beamspace"}, "limit of 2,048"),
        ((10_000, 4, 2, 2), (4, 4), {"subcarriers": np.arange(1e4)}, "F = 10,000"),
        ((20_000, 4, 2, 2), (4, 4), {"shared_G": True}, "S = 20,000"),
        ((4, 2, 2), (4, 4), {"iterations": 10**9, "tolerance": 0}, "iterations without a stop"),
    ],
)
def test_the_library_refuses(Y, Phi, settings, text):
    with pytest.raises(ValueError, match=text):
        uu.estimate(ones(*Y), ones(*Phi), **settings)


@pytest.mark.parametrize(
    ("name", "arguments", "text"),
    [
        ("simulate", ["system.N=1000000"], "N = 1,000,000"),
        ("simulate", ["--trials", 100_000_000], "100,000,000 is over the limit of 1,000,000"),
        ("simulate", ["--trials", 500_000], "drawn at once"),
        ("simulate", ["system.bits=2000"], "2,000 is over the limit of 32"),
        ("simulate", ["--pilot-length", 10**8], "pilot samples"),
        ("simulate", ["system.F=1000000"], "subcarriers"),
        ("simulate", ["channel=geometric", "channel.rays=[1,100000000]"], "channel.rays"),
        ("evaluate", ["evaluation.sweep=N", "evaluation.values=[8,1000000]"], "N = 1,000,000"),
        ("evaluate", ["evaluation.max_trials=100000000"], "evaluation.max_trials"),
        ("evaluate", ["evaluation.depth=100000000"], "evaluation.depth"),
        ("evaluate", ["evaluation.rate.coherence=99", "evaluation.rate.bits=2000"], "bits"),
        ("evaluate", ["model=beamspace", "system.N=4096"], "beamspace network"),
        ("train", ["data.batch_size=100000000"], "trials"),
        ("train", ["data.validation_batches=100000000"], "validation_batches"),
        ("train", ["data=mixture", "data.mixture.K=[2,20000]"], "K = 20,000"),
        ("train", ["threads=100000"], "threads"),
    ],
)
def test_the_commands_refuse(tmp_path, command, monkeypatch, name, arguments, text):
    monkeypatch.setitem(PHASES, "random", lambda *_: pytest.fail("The work began."))
    target = ["-o", tmp_path / "a.npz"] if name == "simulate" else [f"output_dir={tmp_path}"]
    command(name, *target, *arguments, fails=text)
    assert not any(tmp_path.iterdir())


def test_a_refusal_takes_little_memory():
    estimator = uu.Estimator(np.eye(4))
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="over the limit"):
            estimator(ones(4, 64, 20_000))
        assert tracemalloc.get_traced_memory()[1] < 2**20
    finally:
        tracemalloc.stop()
