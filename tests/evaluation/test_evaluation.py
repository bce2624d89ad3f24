import csv
import shutil
import socket

import numpy as np
import pytest
import scipy.stats
from support import FIXTURES, ROOT, db, nmse_db, python

import unfolded_uamp as uu
from unfolded_uamp.evaluation.plots import CEILING_DB, STYLES, draw_figure
from unfolded_uamp.evaluation.results import read_results
from unfolded_uamp.evaluation.statistics import Mean
from unfolded_uamp.system.simulation import System, generator

SMOKE = "experiment=smoke"


@pytest.fixture
def evaluate(tmp_path, command, no_plots):
    """Returns the printed text, and the rows by (x, method). It draws no plots."""

    def call(*overrides, folder="out", fails=None):
        done = command(
            "evaluate", SMOKE, f"output_dir={tmp_path / folder}", *overrides, fails=fails
        )
        if fails is None:
            rows = read_results(tmp_path / folder / "results.csv")
            return done.out, {(row["x"], row["method"]): row for row in rows}

    return call


def test_the_table_is_the_mean_over_the_seeded_draws(evaluate):
    _, rows = evaluate()
    draws = [System(8, 6, 4, 6).draw(generator(0, "test", index)) for index in range(4)]
    for method in ("unfolded", "block-uamp", "uamp"):
        errors = [nmse_db(uu.estimate(d.Y, d.Phi, method=method, iterations=300), d) for d in draws]
        wanted = db(10 ** (np.array(errors) / 10))
        assert float(rows["20", method]["nmse_db"]) == pytest.approx(wanted, abs=0.05)
    bounds = [float(uu.crlb(d.G, d.H, d.Phi, d.noise_variance).H) for d in draws]
    assert float(rows["20", "crlb"]["nmse_h_db"]) == pytest.approx(db(bounds), abs=0.001)


def test_intervals_are_students():
    samples, mean = np.random.default_rng(0).exponential(size=9), Mean()
    for sample in samples:
        mean.add(sample)
    low, high = scipy.stats.ttest_1samp(samples, 0).confidence_interval(0.95)
    assert (mean.value - mean.half_width(), mean.value + mean.half_width()) == pytest.approx(
        (low, high)
    )


def test_trials_go_on_to_the_interval_or_the_cap(evaluate):
    settings = ["evaluation.values=[20]", "evaluation.methods=[als]", "evaluation.max_trials=64"]
    out, rows = evaluate(*settings, "evaluation.interval_db=1")
    row = rows["20", "als"]
    assert row["stopped"] == "interval" and 4 < int(row["trials"]) < 64 and "(interval)" in out
    assert float(row["nmse_db"]) - float(row["nmse_low_db"]) <= 1
    assert "64 (cap)" in evaluate(*settings, "evaluation.interval_db=0.01", folder="narrow")[0]


def test_own_methods_inapplicable_ones_and_divergence(evaluate):
    out, rows = evaluate("evaluation.methods=[ls,oracle,own_parts.zeros,own_parts.sometimes_nan]")
    assert "n/a for ls" in out and "rank" in rows["10", "ls"]["note"]
    assert float(rows["10", "zeros"]["nmse_db"]) == 0
    assert rows["10", "sometimes_nan"]["nmse_db"] == "inf"
    assert 0 < int(rows["10", "sometimes_nan"]["diverged"]) < 4
    assert float(rows["20", "oracle"]["nmse_db"]) < -16


@pytest.mark.parametrize(("sweep", "values"), [("L", "[5,12]"), ("N", "[8,3]"), ("depth", "[1,6]")])
def test_other_sweeps(evaluate, sweep, values):
    checkpoint = f"checkpoint={FIXTURES / 'format_1_block.ckpt'}"
    _, rows = evaluate(f"evaluation.sweep={sweep}", f"evaluation.values={values}", checkpoint)
    harder, easier = (float(rows[x, "unfolded"]["nmse_db"]) for x in values[1:-1].split(","))
    assert easier < harder - 2


def test_the_rate_lies_between_random_and_perfect_phases(evaluate):
    settings = ["evaluation.rate.coherence=96", "evaluation.rate.bits=2", "system.direct_db=0"]
    _, rows = evaluate(*settings, "evaluation.values=[20]", "evaluation.methods=[unfolded]")
    low, ours, high = (rows["20", m] for m in ("random-phases", "unfolded", "perfect-knowledge"))
    assert float(low["rate"]) + 1 < float(ours["rate"]) < float(high["rate"]) + 0.1
    assert float(ours["net_rate"]) == pytest.approx(0.75 * float(ours["rate"]), abs=0.02)


def test_an_interrupted_run_keeps_its_points_and_resumes(tmp_path, evaluate, monkeypatch):
    methods = "evaluation.methods=[als,own_parts.stops_at_high_snr]"
    monkeypatch.setenv("INTERRUPT", "1")
    with pytest.raises(AssertionError, match="Interrupted"):
        evaluate(methods)
    assert {row["x"] for row in read_results(tmp_path / "out/results.csv")} == {"10"}
    monkeypatch.delenv("INTERRUPT")
    out, rows = evaluate(methods)
    assert "Kept 1 finished" in out and rows == evaluate(methods, folder="unbroken")[1]
    evaluate(methods, "seed=1", fails="had seed=0")


@pytest.mark.parametrize(
    ("override", "text"),
    [
        ("evaluation.methods=[magic]", "must be one of unfolded"),
        ("evaluation.methods=[nowhere.f]", "cannot be imported"),
        ("evaluation.methods=[{method:als,options:{a:1}}]", "no option"),
        ("evaluation.sweep=colour", "evaluation.sweep"),
        ("evaluation.values=[10,high]", "evaluation.values"),
        ("evaluation.rate=true", "is a section"),
        ("evaluation.timed=off", "evaluation.timed"),
        ("init_from=best.ckpt", "checkpoint="),
        ("evaluation.max_trials=0", "max_trials"),
        ("checkpoint=nowhere.ckpt", "missing"),
    ],
)
def test_impossible_settings_stop_before_any_work(tmp_path, evaluate, override, text):
    evaluate(override, fails=text)
    assert not (tmp_path / "out").exists()


def test_two_ranks_give_the_same_table(tmp_path, evaluate):
    settings = ["evaluation.max_trials=25", "evaluation.interval_db=1.2"]
    evaluate(*settings)
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    launch = ["--nproc-per-node", 2, "--master-addr", "127.0.0.1", "--master-port", port]
    script = [ROOT / "evaluate.py", SMOKE, *settings, f"output_dir={tmp_path}/two"]
    python("-m", "torch.distributed.run", *launch, *script)
    assert (tmp_path / "two/results.csv").read_text() == (tmp_path / "out/results.csv").read_text()
    assert {"nmse.png", "nmse_h.pdf", "config.yaml"} <= {
        p.name for p in (tmp_path / "two").iterdir()
    }


def test_plots_are_redrawn_from_a_format_1_table_alone(tmp_path, command):
    shutil.copy(FIXTURES / "format_1_results.csv", tmp_path / "results.csv")
    with (tmp_path / "results.csv").open() as file:
        assert read_results(tmp_path / "results.csv") == list(csv.DictReader(file))
    command("plot", tmp_path)
    assert (tmp_path / "nmse_g.pdf").read_bytes().startswith(b"%PDF")
    (tmp_path / "results.csv").write_text("format_version\n2\n")
    command("plot", tmp_path, fails="upgrade")


def test_a_diverged_curve_keeps_the_axis_and_styles_differ_without_colour():
    rows = read_results(FIXTURES / "format_1_results.csv")
    rows[0]["nmse_db"], rows[1]["nmse_db"] = "300", "inf"
    assert draw_figure(rows, "nmse_db", "").axes[0].get_ylim()[1] < CEILING_DB + 3
    assert len({(style.marker, style.line) for style in STYLES.values()}) == len(STYLES)
