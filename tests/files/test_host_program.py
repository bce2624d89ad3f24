"""Loading a network or a file leaves the program around it as it was."""

import argparse
import collections
import tempfile
import threading
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from support import link

import unfolded_uamp as uu
from unfolded_uamp.files.atomic import check_folder
from unfolded_uamp.files.captures.capture import Request, read_capture
from unfolded_uamp.files.checkpoint import SHIPPED
from unfolded_uamp.network.catalogue import NETWORKS, build_network

CASE = link()


def state():
    allowed = len(torch.serialization.get_safe_globals())
    return torch.get_rng_state().numpy().tobytes(), tuple(warnings.filters), allowed


@pytest.fixture
def seen(monkeypatch):
    """The global state at the moments when a layer is made or a file is loaded."""
    states = []

    def watched(function):
        return lambda *args, **kwargs: (states.append(state()), function(*args, **kwargs))[1]

    monkeypatch.setattr(torch, "load", watched(torch.load))
    register = watched(torch.nn.Module.register_parameter)
    monkeypatch.setattr(torch.nn.Module, "register_parameter", register)
    return states


@pytest.mark.parametrize("name", SHIPPED)
def test_load_touches_no_global_state_even_for_a_moment(seen, name):
    before = state()
    uu.load(name)
    assert len(seen) > 1 and {*seen, state()} == {before}


def test_a_pt_with_objects_touches_no_global_state(tmp_path, seen):
    Y, Phi = torch.tensor(CASE.Y), torch.tensor(CASE.Phi)
    settings = argparse.Namespace(first=Y, folder=Path("a"), steps=range(3))
    others = {"log": collections.defaultdict(list, a=[1], b=[2]), "q": collections.deque([1, 2])}
    torch.save({"args": settings, **others, "Y": Y, "Phi": Phi, "same": settings}, tmp_path / "a")
    before = state()
    np.testing.assert_array_equal(read_capture(Request(tmp_path / "a")).Y, CASE.Y)
    assert seen and {*seen, state()} == {before}
    with pytest.raises(ValueError, match="never loaded"):
        read_capture(Request(tmp_path / "a", y_name="same"))


@pytest.mark.parametrize("kind", ["block", "paths", "beamspace"])
def test_a_seed_gives_one_network_in_any_thread_and_default_dtype(kind):
    with torch.random.fork_rng():
        torch.manual_seed(3)
        wanted = NETWORKS[kind]().state_dict()
    built = []
    threads = [
        threading.Thread(target=lambda: built.append(build_network({"kind": kind}, seed=3)))
        for _ in range(3)
    ]
    torch.set_default_dtype(torch.float64)
    try:
        for step in (threading.Thread.start, threading.Thread.join):
            list(map(step, threads))
    finally:
        torch.set_default_dtype(torch.float32)
    assert len(built) == 3
    for network in built:
        torch.testing.assert_close(network.state_dict(), wanted, rtol=0, atol=0)


def test_a_folder_that_cannot_be_written_is_tried_once(tmp_path, monkeypatch):
    tries = []

    def denied(*arguments, **_):
        tries.append(arguments)
        raise PermissionError(13, "Permission denied")

    check_folder(tmp_path)
    assert not list(tmp_path.iterdir())
    monkeypatch.setattr(tempfile, "TemporaryFile", None)
    monkeypatch.setattr("os.open", denied)
    with pytest.raises(ValueError, match="Permission denied"):
        check_folder(tmp_path)
    assert len(tries) == 1
