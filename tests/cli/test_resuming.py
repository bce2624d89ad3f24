"""A run goes on only under the settings that it had."""

import shutil

import numpy as np
import pytest
from support import FIXTURES, link

from unfolded_uamp.evaluation.sheet import read_results

QUICK = ["experiment=smoke", "evaluation.methods=[ls]", "evaluation.crlb=false"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, no_plots):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("override", "text"),
    [
        ("model=paper", "model.kind=block, not paper"),
        ("init_from=paper", "init_from=null, not paper"),
        ("channel=rician", "channel.kind"),
        ("+new_key=1", "new_key=null, not 1"),
        ("threads=1", None),
        ("trainer.max_steps=7", None),
    ],
)
def test_an_evaluation_names_the_key_that_changed(command, override, text):
    command("evaluate", *QUICK, "output_dir=out")
    done = command("evaluate", *QUICK, "output_dir=out", override, fails=text)
    assert text or "Kept 2 finished" in done.out


def test_a_file_that_changed_counts_too(command):
    settings = ["evaluate", *QUICK, "output_dir=out", "system.phi_file=phi.npy"]
    for seed, text in ((0, None), (0, None), (1, "phi_file=phi.npy has changed")):
        np.save("phi.npy", link(N=8, L=6, seed=seed).Phi)
        command(*settings, fails=text)


def test_a_format_1_evaluation_resumes_and_a_point_that_lost_a_row_is_run_again(tmp_path, command):
    shutil.copy(FIXTURES / "format_1_config.yaml", "config.yaml")
    *kept, _ = (FIXTURES / "format_1_results.csv").read_text().splitlines(keepends=True)
    (tmp_path / "results.csv").write_text("".join(kept))
    settings = [
        "evaluate",
        "experiment=smoke",
        "evaluation.methods=[unfolded,uamp,ls]",
        "output_dir=.",
    ]
    command(*settings, "model=paper", fails="model=")
    assert "Kept 1 finished" in command(*settings).out
    rows, old = (
        read_results(p) for p in (tmp_path / "results.csv", FIXTURES / "format_1_results.csv")
    )
    assert [{key: row[key] for key in old[0]} for row in rows[:4]] == old[:4]
    assert rows[7]["nmse_db"] == old[7]["nmse_db"]
    command("train", "experiment=smoke", "output_dir=.", "resume=true", fails="holds an evaluation")


@pytest.mark.parametrize(
    ("override", "text"),
    [
        ("data=mixture", "data.mixture=null, not a section"),
        ("+trainer.gradient_clip_val=2", "trainer.gradient_clip_val=null, not 2"),
        ("channel=rician", "channel.kind"),
    ],
)
def test_training_names_the_key_that_changed(tmp_path, command, override, text):
    (tmp_path / "checkpoints").mkdir()
    shutil.copy(FIXTURES / "format_1_block.ckpt", "checkpoints/last.ckpt")
    settings = ["experiment=smoke", "model.hidden=4", "trainer.max_steps=42", "resume=true"]
    command("train", *settings, "output_dir=.", override, fails=text)
