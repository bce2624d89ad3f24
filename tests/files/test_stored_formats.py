"""Files from a release must open in every later one. Never regenerate these fixtures."""

import json

import numpy as np
import pytest
import torch
from support import FIXTURES, cascade

import unfolded_uamp as uu
from unfolded_uamp.files.checkpoint import SHIPPED, WEIGHTS


@pytest.mark.parametrize("kind", ["block", "paper", "beamspace"])
def test_a_format_1_checkpoint_gives_the_same_outputs(kind):
    capture, stored = (np.load(FIXTURES / f"format_1_{n}.npz") for n in ("capture", "outputs"))
    network = uu.load(FIXTURES / f"format_1_{kind}.ckpt")
    with torch.no_grad():
        output = network(torch.tensor(capture["Y"]), torch.tensor(capture["Phi"]), 6, (2, 4))
    np.testing.assert_allclose(cascade(output), stored[kind], atol=1e-4)


@pytest.mark.parametrize("kind", ["block", "paper", "beamspace"])
def test_on_short_pilots_every_step_of_a_format_1_checkpoint_shows(kind):
    """Written by commit abddbe5. Far from convergence, a change to any step moves the output."""
    stored = np.load(FIXTURES / "format_1_short.npz")
    network = uu.load(FIXTURES / f"format_1_short_{kind}.ckpt").double()
    with torch.no_grad():
        output = network(torch.tensor(stored["Y"]), torch.tensor(stored["Phi"]), 7, (4, 6))
    wanted = np.einsum("bmn,bnk->bnmk", stored[f"{kind}_G"], stored[f"{kind}_H"])
    np.testing.assert_allclose(cascade(output), wanted, atol=1e-6)
    np.testing.assert_allclose(output.noise_variance, stored[f"{kind}_noise"], rtol=1e-6)


def test_a_format_1_run_resumes(tmp_path, command):
    (tmp_path / "checkpoints").mkdir()
    (tmp_path / "checkpoints/last.ckpt").write_bytes(
        (FIXTURES / "format_1_block.ckpt").read_bytes()
    )
    settings = ["experiment=smoke", "model.hidden=4", "trainer.max_steps=42", "resume=true"]
    command("train", *settings, f"output_dir={tmp_path}")
    assert torch.load(tmp_path / "checkpoints/last.ckpt")["global_step"] == 42


def test_a_format_1_capture_opens(command):
    report = json.loads(command("estimate", FIXTURES / "format_1_capture.npz", "--json").out)
    assert report["sizes"] == {"N": 8, "M": 6, "K": 4, "L": 6, "trials": 1}


def test_the_shipped_weights_are_small():
    assert sum((WEIGHTS / f"{name}.ckpt").stat().st_size for name in SHIPPED) < 100_000
