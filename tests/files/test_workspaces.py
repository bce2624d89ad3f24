"""Files that hold more than the capture: which array is used, and what may not get in the way."""

import argparse
import json
import subprocess
import sys
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import torch
from support import FIXTURES, dft, normal
from test_capture_files import CASE, WRITERS, assert_same, read

from unfolded_uamp.files.captures.capture import Request, read_capture, read_phi
from unfolded_uamp.files.container import open_container

PLAIN = {"Y": CASE.Y, "Phi": CASE.Phi}
SQUARE, LONG = dft(4, 4) / 2, dft(4, 7) / 7**0.5
RNG = np.random.default_rng(1)


@pytest.fixture
def estimate(tmp_path, command):
    def call(variables, *flags, fails=None):
        np.savez(tmp_path / "a.npz", G=CASE.G, H=CASE.H, **variables)
        done = command("estimate", tmp_path / "a.npz", "--json", *flags, fails=fails)
        return fails or json.loads(done.out)

    return call


@pytest.mark.parametrize("name", ["X", "pilots", "cfg.x"])
def test_square_pilots_are_never_guessed(estimate, name):
    estimate(PLAIN | {name: SQUARE}, fails=f"--pilots-name {name}, or --pilots-name none")
    assert estimate(PLAIN | {name: SQUARE}, "--pilots-name", "none")["nmse_db"] < -15
    report = estimate(PLAIN | {"Y": CASE.Y @ SQUARE, name: SQUARE}, "--pilots-name", name)
    assert report["nmse_db"] < -15 and report["sources"]["X"] == name


@pytest.mark.parametrize("snr_db", [-5, 40])
def test_long_pilots_stay_automatic(estimate, snr_db):
    Y = CASE.clean @ LONG + (12 / 10 ** (snr_db / 10)) ** 0.5 * normal(RNG, 9, 6, 7)
    report = estimate(PLAIN | {"Y": Y, "X": LONG})
    assert report["sources"]["X"] == "X" and report["nmse_db"] < 8 - snr_db


def test_a_wide_stray_x_is_told_from_the_data(estimate):
    estimate(PLAIN | {"X": normal(RNG, 3, 4)}, fails="X does not seem to be the pilots")
    estimate(PLAIN | {"Y": CASE.Y @ LONG, "X": LONG.T}, fails="save them as K x T")


@pytest.mark.parametrize(
    "X", [LONG, np.linspace(0, 1, 9), 3.0, "text", np.ones((2, 3, 4)), np.zeros(0), np.eye(4)]
)
def test_an_x_that_cannot_matter_stops_nothing(estimate, X):
    report = estimate(PLAIN | {"X": X})
    assert report["nmse_db"] < -15 and bool(report["warnings"]) == (X is LONG)


def test_one_array_has_one_role(tmp_path, estimate):
    report = estimate({"X": CASE.Y, "Phi": CASE.Phi}, "--y-name", "X")
    assert report["sources"] == {"Y": "X", "Phi": "Phi"} and report["nmse_db"] < -15
    assert estimate({"Y": CASE.Y, "X": CASE.Phi}, "--phi-name", "X")["nmse_db"] < -15
    estimate(PLAIN, "--y-name", "Y", "--phi-name", "Y", fails="one role")
    capture = read(tmp_path, {"H": CASE.Y, "G": CASE.G, "Phi": CASE.Phi}, y_name="H")
    assert capture.truth is None and not capture.notes


@pytest.mark.parametrize("writer", WRITERS)
def test_the_likely_arrays_are_listed_first(tmp_path, writer):
    small = {f"a{index}": np.ones((1, 1 + 20 * index)) for index in range(30)}
    variables = small | {"zz_codes": CASE.Phi, "zz_rx": CASE.Y}
    with pytest.raises(ValueError, match=r"holds zz_rx, .*likeliest is zz_rx \(9 x 6 x 4\)"):
        read(tmp_path, variables, writer)
    with pytest.raises(ValueError, match="holds zz_codes, "):
        read_capture(Request(tmp_path / writer, y_name="zz_rx"))


@pytest.mark.parametrize("name", ["v6.mat", "v7.mat", "text.mat", "hdf5.h5"])
def test_a_whole_workspace_from_octave(name):
    wanted = read_capture(Request(FIXTURES / "octave_v7.mat"))
    path = FIXTURES / f"workspace_{name}"
    for names in ({}, {"y_name": "lab.rx", "phi_name": "lab.on"}):
        capture = read_capture(Request(path, **names))
        assert_same(capture, wanted)
        assert not capture.notes
    with open_container(path, 1) as container:
        np.testing.assert_allclose(container.array("f"), [np.arange(-3, 4) * 0.1], atol=1e-12)


@pytest.mark.parametrize("writer", WRITERS)
def test_an_unneeded_variable_over_the_limit_stops_nothing(tmp_path, writer):
    variables = {"log": np.zeros(2**16), **PLAIN}
    assert_same(read(tmp_path, variables, writer, max_size_mb=0.1))


def test_phi_in_version_4_and_in_ascii(tmp_path):
    scipy.io.savemat(tmp_path / "v4.mat", {"who": "me", "Phi": CASE.Phi}, format="4")
    np.testing.assert_array_equal(read_phi(tmp_path / "v4.mat", 9, 12, 1), CASE.Phi)
    np.savetxt(tmp_path / "ascii.mat", CASE.Phi.real)
    np.testing.assert_array_equal(read_phi(tmp_path / "ascii.mat", 9, 12, 1), CASE.Phi.real)


@pytest.mark.parametrize("user_block", [0, 512, 8192])
def test_hdf5_with_a_user_block_and_odd_neighbours(tmp_path, user_block):
    with h5py.File(path := tmp_path / "a.h5", "w", userblock_size=user_block) as file:
        file.update({"data/rx": CASE.Y, "Phi": CASE.Phi, "Y": h5py.SoftLink("/data/rx")})
        file["température".encode("latin-1")] = 21.5
        file["elsewhere"], file["loop"] = h5py.ExternalLink("raw.h5", "/"), h5py.SoftLink("/loop")
        file["nothing"], file["type"] = h5py.Empty("f"), np.dtype("f4")
        file.create_dataset("packed", (4,), "f", compression=32015, allow_unknown_filter=True)
    assert_same(read_capture(Request(path)))
    with pytest.raises(ValueError, match="compressed by the plug-in"):
        read_capture(Request(path, phi_name="packed"))


def test_hdf5_that_another_program_is_writing(tmp_path, command):
    WRITERS["a.h5"](path := tmp_path / "a.h5", PLAIN)
    code = "import h5py, sys; file = h5py.File(sys.argv[1], 'a'); print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code, path], **pipes) as writer:
        writer.stdout.readline()
        command("estimate", path, fails="is in use")
        writer.communicate(b"\n")


@pytest.mark.filterwarnings("ignore:ComplexHalf")
def test_a_pt_with_half_precision_and_python_objects(tmp_path):
    half = {name: torch.tensor(array).to(torch.complex32) for name, array in PLAIN.items()}
    others = {"args": argparse.Namespace(a=1), "snr": np.float64(3), "axis": np.arange(3)}
    torch.save(others | half, tmp_path / "a.pt")
    np.testing.assert_allclose(read_capture(Request(tmp_path / "a.pt")).Y, CASE.Y, rtol=1e-3)


@pytest.mark.parametrize("name", ["octave_v7.mat", "format_1_capture.npz"])
def test_a_data_file_given_as_a_checkpoint(estimate, name):
    estimate(PLAIN, "--checkpoint", FIXTURES / name, fails=f"{name} is not a checkpoint")


@pytest.mark.parametrize(
    ("name", "contents", "text"),
    [
        ("codes.xlsx", "[Content_Types].xml", "save its sheet as CSV"),
        ("codes.ods", "content.xml", "save its sheet as CSV"),
        ("codes.xls", b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", "save its sheet as CSV"),
        ("codes.zip", "codes.mat", "unpack it"),
        ("codes.mat", b"\x1f\x8b\x08\x00", "unpack it"),
        ("codes.mat", b"Octave-1-L\x00", "Octave's binary format"),
    ],
)
def test_another_format_is_named_and_not_called_damaged(tmp_path, name, contents, text):
    if isinstance(contents, bytes):
        (tmp_path / name).write_bytes(contents)
    else:
        with zipfile.ZipFile(tmp_path / name, "w") as archive:
            archive.writestr(contents, "")
    with pytest.raises(ValueError, match=text) as caught:
        read_phi(tmp_path / name, 9, 12, 1)
    assert "damaged" not in str(caught.value).replace(str(tmp_path), "")
