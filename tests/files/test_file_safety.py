"""Files that are damaged, too large, or would run code."""

import io
import pickle
import struct
import tracemalloc
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch
from support import FIXTURES, link
from test_capture_files import WRITERS

import unfolded_uamp as uu
from unfolded_uamp.files.captures.capture import Request, read_capture
from unfolded_uamp.files.checkpoint import HEADER, read_checkpoint

CASE = link()
VARIABLES = {"Y": CASE.Y, "Phi": CASE.Phi}


class Touches:
    """Creates a file if it is ever unpickled."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_no_pickle_is_ever_run(tmp_path, command):
    payload = Touches(marker := tmp_path / "ran")
    np.savez(tmp_path / "a.npz", Y=np.array([payload]), Phi=CASE.Phi)
    torch.save({"Y": payload}, tmp_path / "a.pt")
    (tmp_path / "raw.pt").write_bytes(pickle.dumps(payload))
    for name, text in (("a.npz", "never loaded"), ("a.pt", "never loaded"), ("raw.pt", "not a")):
        command("estimate", tmp_path / name, fails=text)
        with pytest.raises(ValueError, match=name):
            uu.load(tmp_path / name)
    assert not marker.exists()


@pytest.mark.parametrize("way", ["link", "soft", "virtual", "storage"])
def test_no_other_file_is_read_through_hdf5(tmp_path, command, way):
    WRITERS["a.h5"](other := str(tmp_path / "other.h5"), VARIABLES)
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["Phi"] = CASE.Phi
        if way == "virtual":
            layout = h5py.VirtualLayout(CASE.Y.shape, complex)
            layout[:] = h5py.VirtualSource(other, "Y", CASE.Y.shape)
            file.create_virtual_dataset("Y", layout)
        elif way == "storage":
            file.create_dataset("Y", CASE.Y.shape, "u1", external=[(other, 0, CASE.Y.size)])
        else:
            file["Y" if way == "link" else "#refs#/hidden"] = h5py.ExternalLink(other, "Y")
            if way == "soft":
                file["Y"] = h5py.SoftLink("/#refs#/hidden")
    command("estimate", path, fails="links to another file")


def test_a_loop_of_groups_ends(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file.update(VARIABLES)
        file["again"] = file["twice"] = file["/"]
    np.testing.assert_array_equal(read_capture(Request(path)).Y, CASE.Y)


@pytest.mark.parametrize("writer", [*WRITERS, "octave_text.mat"])
def test_a_truncated_or_empty_file_gets_one_line(tmp_path, command, writer):
    if writer in WRITERS:
        WRITERS[writer](tmp_path / writer, VARIABLES)
    whole = ((tmp_path if writer in WRITERS else FIXTURES) / writer).read_bytes()
    for size in (0, 3, 130, len(whole) // 2, len(whole) - 9):
        (tmp_path / writer).write_bytes(whole[:size])
        command("estimate", tmp_path / writer, "-o", tmp_path / "out.mat", fails=writer)
    assert not (tmp_path / "out.mat").exists()


def test_random_damage_is_either_read_or_refused(tmp_path):
    whole, rng, refused = (FIXTURES / "octave_v6.mat").read_bytes(), np.random.default_rng(0), 0
    for _ in range(200):
        damaged = bytearray(whole)
        damaged[rng.integers(128, len(whole))] = rng.integers(256)
        (tmp_path / "a.mat").write_bytes(damaged)
        try:
            read_capture(Request(tmp_path / "a.mat", phi_name="ris.phi", max_size_mb=10))
        except ValueError as error:
            refused += "\n" not in str(error)
    assert refused > 10


def test_a_damaged_sparse_index_is_refused(tmp_path, command):
    file = io.BytesIO()
    scipy.io.savemat(file, {"Y": CASE.Y, "Phi": scipy.sparse.csc_array(np.eye(3))})
    damaged = file.getvalue().replace(
        struct.pack("4i", 0, 1, 2, 3), struct.pack("4i", 0, 10**8, 2, 0)
    )
    (tmp_path / "a.mat").write_bytes(damaged)
    command("estimate", tmp_path / "a.mat", fails="a sparse matrix is inconsistent")


def test_text_that_lost_its_axes_is_refused(tmp_path, command):
    whole = bytearray((FIXTURES / "octave_v6.mat").read_bytes())
    whole[1044] = 0  # the length of the dimensions of rx.note
    (tmp_path / "a.mat").write_bytes(whole)
    command("estimate", tmp_path / "a.mat", "--y-name", "rx.note", fails="a.mat")


def huge_npz(path):
    header = io.BytesIO()
    description = {"descr": "<c16", "fortran_order": False, "shape": (2000, 2000, 2000)}
    np.lib.format.write_array_header_1_0(header, description)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("Y.npy", header.getvalue())


def huge_h5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("Y", (2000, 2000, 2000), complex, chunks=True)


def huge_cell_in_a_struct(path):
    file = io.BytesIO()
    scipy.io.savemat(file, {"s": {"Y": np.full((7, 3), 1.0, object)}})
    path.write_bytes(file.getvalue().replace(struct.pack("2i", 7, 3), struct.pack("2i", 7, 10**9)))


def huge_sparse(path):
    scipy.io.savemat(path, {"Y": scipy.sparse.csc_array((10**9, 9))}, appendmat=False)


def huge_view(path):
    torch.save({"Y": torch.zeros(1).expand(2000, 2000, 2000)}, path)


@pytest.mark.parametrize(
    "write", [huge_npz, huge_h5, huge_cell_in_a_struct, huge_sparse, huge_view]
)
def test_a_huge_declared_size_is_refused_before_memory_is_taken(tmp_path, write):
    write(path := tmp_path / "huge.data")
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"over the limit of 4096 MB.*--max-size-mb"):
            read_capture(Request(path))
        assert tracemalloc.get_traced_memory()[1] < 2**24
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("writer", WRITERS)
def test_the_flag_moves_the_limit(tmp_path, command, writer):
    WRITERS[writer](path := tmp_path / writer, VARIABLES)
    command("estimate", path, "--max-size-mb", 0.002, fails="over the limit")
    assert "converged" in command("estimate", path, "--max-size-mb", 0.02).out


@pytest.mark.parametrize(
    ("change", "text"),
    [
        ({"format_version": 2}, "upgrade unfolded-uamp"),
        ({"architecture": {"kind": "os.getcwd"}}, "must be one of block"),
        ({"architecture": {"kind": "block", "_target_": "os.getcwd"}}, "cannot take"),
        ({"architecture": {"kind": "block", "depth": 10**9}}, "at most 512"),
        ({"architecture": {"kind": "block", "depth": 5}}, "damaged"),
        ({"architecture": {"kind": "beamspace", "prior": "os.getcwd"}}, "prior="),
    ],
)
def test_a_checkpoint_can_only_choose_from_the_table(tmp_path, change, text):
    contents = read_checkpoint(FIXTURES / "format_1_block.ckpt")
    contents[HEADER] |= change
    torch.save(contents, tmp_path / "a.ckpt")
    with pytest.raises(ValueError, match=text):
        uu.load(tmp_path / "a.ckpt")


def test_a_checkpoint_has_a_size_limit():
    with pytest.raises(ValueError, match="over the limit"):
        uu.load(FIXTURES / "format_1_block.ckpt", max_size_mb=0.001)
