"""`estimate` on the command line, with subcarriers and with a G that holds still."""

import json
import warnings

import numpy as np
import pytest
import scipy.io
from support import link, nmse_db, normal

import unfolded_uamp as uu
from unfolded_uamp.cli.estimate import run
from unfolded_uamp.files.captures.capture import Request, read_capture

OFFSETS = np.array([-3e6, -1e6, 2e6, 0.5e6, 4e6])


def sequence(*lead, L=9, seed=0):
    """One flat G for all captures and subcarriers, and a flat H for each capture."""
    G = normal(np.random.default_rng(9), 6, 12)
    H = normal(np.random.default_rng(seed), *lead[:-1], 1, 12, 4)
    G, H = np.broadcast_to(G, (*lead, 6, 12)), np.broadcast_to(H, (*lead, 12, 4))
    return link(L=L, G=G, H=H, seed=seed + 1)


@pytest.mark.parametrize(
    ("axes", "layout"),
    [("BSFLMK", None), ("MKLFSB", None), ("MKLFSB", "matlab"), ("BFSMLK", "BFSMLK")],
)
def test_the_axes_of_captures_and_subcarriers(tmp_path, axes, layout):
    case, last = sequence(2, 3, 5), axes.endswith("B")
    variables = {"Y": np.einsum(f"BSFLMK->{axes}", case.Y), "Phi": case.Phi, "f": OFFSETS}
    variables["G"] = case.G[:, 0].transpose(2, 3, 1, 0) if last else case.G[:, 0]
    variables["H"] = case.H.transpose(3, 4, 2, 1, 0) if last else case.H
    scipy.io.savemat(path := tmp_path / "a.mat", variables)
    capture = read_capture(Request(path, layout=layout, subcarriers="f", is_sequence=True))
    for got, wanted in zip((capture.Y, *capture.truth), (case.Y, case.G, case.H), strict=True):
        np.testing.assert_array_equal(got, wanted)
    np.testing.assert_array_equal(capture.subcarriers, OFFSETS)


@pytest.mark.parametrize("source", ["f", "offsets.csv"])
def test_a_wideband_file_gives_what_the_library_does(tmp_path, command, monkeypatch, source):
    monkeypatch.chdir(tmp_path)
    case = sequence(5)
    np.savez("a.npz", Y=case.Y, Phi=case.Phi, G=case.G, H=case.H, f=OFFSETS)
    np.savetxt("offsets.csv", OFFSETS, header="offset in Hz", comments="")
    flags = ["--subcarriers", source, "--carrier", 28e9, "--output-layout", "matlab", "--plot"]
    report = json.loads(command("estimate", "a.npz", "-o", "b.mat", "--json", *flags).out)
    wanted = uu.estimate(case.Y, case.Phi, subcarriers=OFFSETS, carrier=28e9)
    written = scipy.io.loadmat("b.mat")
    np.testing.assert_allclose(written["G"].transpose(2, 0, 1), wanted.G)
    np.testing.assert_allclose(written["expected_nmse"], [[wanted.expected_nmse]])
    np.testing.assert_array_equal(written["subcarriers"][:, 0], OFFSETS)
    assert "H: N x K x F" in written["axes"][0] and written["carrier"] == 28e9
    assert report["sizes"] == {"N": 12, "M": 6, "K": 4, "L": 9, "F": 5, "trials": 1}
    assert report["nmse_db"] == pytest.approx(nmse_db(wanted, case), abs=0.02)
    assert report["expected_nmse_db"] == pytest.approx(
        10 * np.log10(wanted.expected_nmse), abs=0.01
    )
    assert (tmp_path / "b.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("band", "layout"), [(False, "matlab"), (True, "matlab"), (True, "python")]
)
def test_calibrate_once_and_then_follow_the_users(tmp_path, command, monkeypatch, band, layout):
    monkeypatch.chdir(tmp_path)
    flags, settings = (["--subcarriers", "f"], {"subcarriers": OFFSETS}) if band else ([], {})
    first, later = sequence(3, 5), sequence(2, 5, L=7, seed=5)
    for name, case in (("first", first), ("later", later)):
        case.Y, case.G, case.H = (a if band else a[:, 0] for a in (case.Y, case.G, case.H))
        np.savez(name, Y=case.Y, Phi=case.Phi, f=OFFSETS)
    shared = ["--shared-g", "-o", "g.mat", "--output-layout", layout]
    assert "G is shared along S" in command("estimate", "first.npz", *shared, *flags).out
    out = command("estimate", "later.npz", "--known-g", "g.mat", "-o", "h.npz", *flags).out
    G = uu.estimate(first.Y, first.Phi, shared_G=True, **settings).G[0]
    wanted = uu.estimate(later.Y, later.Phi, known_G=G, **settings)
    np.testing.assert_allclose(np.load("h.npz")["H"], wanted.H, atol=1e-9)
    assert "G from g.mat" in out and nmse_db(wanted, later) < -15
    command(
        "estimate", "later.npz", "--known-g", "g.mat", "-o", "g.mat", "--force", fails="an input"
    )
    if band:
        command(
            "estimate",
            "later.npz",
            "--known-g",
            "g.mat",
            "--layout",
            "python",
            fails="has no subcarriers",
        )
        np.save("other.npy", 2 * OFFSETS)
        other = ["--known-g", "g.mat", "--subcarriers", "other.npy"]
        command("estimate", "later.npz", *other, fails="other subcarriers")


@pytest.mark.parametrize(
    ("flags", "text"),
    [
        (["--subcarriers", "three"], "an axis F of the 3 subcarriers"),
        (["--subcarriers", "grid"], "one row or column of real offsets"),
        (["--subcarriers", "Phi"], "one role"),
        (["--subcarriers", "nowhere.csv"], "a file that exists"),
        (["--carrier", "28e9"], "add --subcarriers"),
        (["--layout", "FLMK"], "add --subcarriers"),
        (["--subcarriers", "f", "--shared-g"], "an axis S of captures"),
    ],
)
def test_a_band_or_sequence_that_does_not_fit(tmp_path, command, flags, text):
    case = sequence(5)
    np.savez(tmp_path / "a.npz", Y=case.Y, Phi=case.Phi, f=OFFSETS, three=[1, 2, 3], grid=np.eye(5))
    command("estimate", tmp_path / "a.npz", *flags, fails=text)


@pytest.mark.parametrize("surface", [None, (3, 4)])
def test_the_command_warns_as_the_library_does(tmp_path, command, surface):
    case = link(L=2)
    np.savez(tmp_path / "a.npz", Y=case.Y, Phi=case.Phi)
    flags = ["--surface", "3x4"] if surface else []
    printed = json.loads(command("estimate", tmp_path / "a.npz", "--json", *flags).out)["warnings"]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        uu.estimate(case.Y, case.Phi, surface=surface)
    assert printed and printed == [str(warning.message) for warning in caught]
    assert not surface or not any("give the surface" in t or "surface=" in t for t in printed)


def test_one_long_capture_shows_progress(tmp_path, command, monkeypatch):
    monkeypatch.setattr(run, "QUIET_SECONDS", 0)
    case = link()
    np.savez(tmp_path / "a.npz", Y=case.Y, Phi=case.Phi)
    assert "Estimating" in command("estimate", tmp_path / "a.npz").err


@pytest.mark.parametrize(("name", "layout"), [("a.mat", "matlab"), ("a.h5", "python")])
def test_what_simulate_writes_needs_no_flags(tmp_path, command, name, layout):
    sizes = [f"system.{letter}=4" for letter in "NMKLFS"]  # only the record tells the axes apart
    written = ["-o", tmp_path / name, "--output-layout", layout, "--trials", 4, "--pilot-length", 4]
    command("simulate", *written, *sizes, "system.snr_db=30")

    def report(*flags):
        return json.loads(command("estimate", tmp_path / name, "--json", *flags).out)

    together, alone = report(), report("--subcarriers", "none")
    assert together["sizes"] == dict.fromkeys("NMKLFS", 4) | {"trials": 16}
    assert {"X", "subcarriers", "carrier"} < set(together["sources"]) and together["shared_g"]
    assert alone["sizes"]["trials"] == 64 and together["nmse_db"] < alone["nmse_db"] - 2 < -15
    assert not report("--no-shared-g")["shared_g"] and not alone["shared_g"]
    assert report("--known-g", tmp_path / name)["nmse_db"] < together["nmse_db"]
