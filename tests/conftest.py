import gc
from types import SimpleNamespace

import pytest
import torch
from hypothesis import settings

from unfolded_uamp.cli.main import run

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
torch.set_num_threads(1)


def pytest_collection_finish():
    gc.freeze()  # or each collection of garbage would search all of torch and Lightning


@pytest.fixture
def command(capsys):
    """Run a command in this process. With `fails`, expect one line that holds that text."""

    def call(name, *arguments, fails=None):
        status = 0
        try:
            run(name, [str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        out, err = capsys.readouterr()
        if fails is None:
            assert not status, err
        else:
            assert status, out
            assert len(err.strip().splitlines()) == 1, err
            assert fails in err
        return SimpleNamespace(out=out, err=err)

    return call


@pytest.fixture
def no_plots(monkeypatch):
    """Drawing takes half of a small run's time. Tests of the whole run leave it in."""
    from unfolded_uamp.training.board import Board

    log = Board.validation
    monkeypatch.setattr(Board, "validation", lambda *given: log(*given[:-1], False))
    monkeypatch.setattr("unfolded_uamp.evaluation.run.draw_plots", lambda rows, folder: [])
