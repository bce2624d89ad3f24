"""The same capture, as different programs and people save it."""

import h5py
import hdf5storage
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import FIXTURES, link, normal

from unfolded_uamp.files.captures.capture import Request, read_capture, read_phi
from unfolded_uamp.files.datasets.channels import read_channels, read_ray_traced
from unfolded_uamp.files.output import write_arrays
from unfolded_uamp.system.channels import Link

CASE = link()
MATLAB = {"Y": CASE.Y.transpose(1, 2, 0), "Phi": CASE.Phi.T}


def h5(path, variables):
    with h5py.File(path, "w") as file:
        file.update(variables)


WRITERS = {
    "v5.mat": scipy.io.savemat,
    "v7.mat": lambda path, variables: scipy.io.savemat(path, variables, do_compression=True),
    "v73.mat": lambda path, v: hdf5storage.savemat(str(path), v, store_python_metadata=False),
    "a.npz": lambda path, variables: np.savez_compressed(path, **variables),
    "a.h5": h5,
    "a.pt": lambda path, v: torch.save({k: torch.tensor(a) for k, a in v.items()}, path),
}


def read(folder, variables, writer="v7.mat", **request):
    WRITERS[writer](folder / writer, variables)
    return read_capture(Request(folder / writer, **request))


def assert_same(capture, case=CASE):
    np.testing.assert_allclose(capture.Y, case.Y, atol=1e-5)
    np.testing.assert_allclose(capture.Phi, case.Phi, atol=1e-5)


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("batch", [(), (2,)])
def test_every_format_in_both_habits(tmp_path, writer, batch):
    case = link(batch=batch)
    python = {"y": case.Y.astype(np.complex64), "PHI": case.Phi, "G": case.G, "H": case.H}
    matlab = {"Y": np.moveaxis(case.Y, -3, -1), "Phi": case.Phi.T, "g": case.G, "h": case.H}
    matlab |= {k: np.moveaxis(v, 0, -1) for k, v in matlab.items() if batch and k != "Phi"}
    for variables in (python, matlab):
        capture = read(tmp_path, variables, writer)
        assert_same(capture, case)
        np.testing.assert_array_equal(capture.truth[1], case.H)
        (tmp_path / writer).unlink()


@pytest.mark.parametrize("name", ["v6.mat", "v7.mat", "text.mat", "hdf5.h5"])
def test_files_that_octave_wrote(name):
    row, m, k = np.ogrid[1:6, 1:4, 1:3]
    Y = m + 10 * k + 1j * (row - m * k / 4)
    Phi = (np.arange(1, 5) * (row[:, 0] + 1)) % 3 > 0
    path = FIXTURES / f"octave_{name}"
    for names in ({}, {"y_name": "rx.blocks", "phi_name": "ris.phi"}):
        capture = read_capture(Request(path, **names))
        np.testing.assert_array_equal(capture.Y, Y)
        np.testing.assert_array_equal(capture.Phi, Phi)
    np.testing.assert_array_equal(read_capture(Request(path, y_name="one_user")).Y, Y[..., :1])


@pytest.mark.parametrize("writer", ["v7.mat", "v73.mat"])
def test_a_struct_with_a_cell_of_blocks(tmp_path, writer):
    blocks = np.empty((1, 9), object)
    blocks[0, :] = list(CASE.Y)
    assert_same(read(tmp_path, {"rx": {"y": blocks, "Phi": CASE.Phi, "who": "lab"}}, writer))


@pytest.mark.parametrize("kind", [bool, np.uint8, np.int16, np.float32, scipy.sparse.csc_array])
def test_an_on_off_phi_of_any_type(tmp_path, kind):
    on = CASE.Phi.real > 0
    Phi = kind(1.0 * on) if kind is scipy.sparse.csc_array else on.astype(kind)
    np.testing.assert_array_equal(read(tmp_path, {"Y": CASE.Y, "Phi": Phi}).Phi, on)


def test_matlabs_sparse_v73(tmp_path):
    sparse = scipy.sparse.csc_array(1.0 * (CASE.Phi.real > 0))
    WRITERS["v73.mat"](path := tmp_path / "a.mat", {"Y": CASE.Y})
    with h5py.File(path, "a") as file:
        group = file.create_group("Phi")
        group.attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_sparse=np.uint64(9))
        group.update(data=sparse.data, ir=sparse.indices, jc=sparse.indptr.astype(np.uint64))
    np.testing.assert_array_equal(read_capture(Request(path)).Phi, sparse.toarray())


def test_angles_by_flag(tmp_path):
    degrees = {"Y": CASE.Y, "Phi": np.angle(CASE.Phi, deg=True)}
    assert_same(read(tmp_path, degrees, phi_units="degrees"))
    with pytest.raises(ValueError, match="Phi is complex"):
        read(tmp_path, MATLAB, phi_units="radians")


def test_dropped_last_axes(tmp_path):
    one_user, one_block, many = link(K=1), link(L=1, N=3), link(K=1, batch=(2,))
    assert_same(read(tmp_path, {"Y": one_user.Y[..., 0], "Phi": one_user.Phi}), one_user)
    assert_same(read(tmp_path, {"Y": one_block.Y[0], "Phi": one_block.Phi.T}), one_block)
    assert_same(read(tmp_path, {"Y": many.Y[..., 0], "Phi": many.Phi}, layout="python"), many)
    trials_last = {"Y": many.Y[..., 0].T, "Phi": many.Phi.T}
    assert_same(read(tmp_path, trials_last, layout="matlab"), many)


def test_split_parts_and_diagonal_blocks(tmp_path):
    blocks = np.empty((1, 9), object)
    blocks[0, :] = [np.diag(row) for row in CASE.Phi]
    assert_same(read(tmp_path, {"Y": {"re": CASE.Y.real, "im": CASE.Y.imag}, "Phi": blocks}))
    assert "is real" in read(tmp_path, {"Y": CASE.Y.real, "Phi": CASE.Phi}).notes[0]


@pytest.mark.parametrize("sizes", [(4, 4, 4, 4), (8, 5, 8, 6), (6, 3, 2, 6)])
def test_an_ambiguous_layout_is_never_guessed(tmp_path, sizes):
    case = link(*sizes)
    variables = {"Y": case.Y.transpose(1, 2, 0), "Phi": case.Phi.T}
    if sizes == (8, 5, 8, 6):  # K = N, so the documented axes also fit MATLAB's habit
        variables = {"Y": case.Y, "Phi": case.Phi}
    with pytest.raises(ValueError, match=r"more than one way.*--layout"):
        read(tmp_path, variables)
    for layout in ("python", "LMK,LN") if sizes == (8, 5, 8, 6) else ("matlab", "mkl,nl"):
        assert_same(read(tmp_path, variables, layout=layout), case)


@pytest.mark.parametrize(
    ("variables", "flags", "text"),
    [
        ({"rx": CASE.Y, "Phi": CASE.Phi}, {}, "holds rx, Phi. Use --y-name"),
        ({"a": MATLAB, "b": MATLAB}, {}, "a.Y, b.Y; choose one with --y-name"),
        ({"Y": CASE.Y[1:], "Phi": CASE.Phi}, {}, "do not fit"),
        ({"Y": CASE.Y.transpose(1, 0, 2), "Phi": CASE.Phi}, {}, "one of: .*MLK,LN"),
        (MATLAB | {"x": np.arange(4.0)}, {}, "--pilots-name x, or --pilots-name none"),
        (MATLAB | {"X": np.eye(4), "pilots": np.eye(4)}, {}, "X and pilots"),
        ({"Y": "text", "Phi": CASE.Phi}, {}, "not numeric"),
        (MATLAB | {"X": np.ones((7, 7))}, {"pilots_name": "X"}, "no axis of length 7"),
        (MATLAB | {"unfolded_uamp_format": 2}, {}, "upgrade"),
        (MATLAB, {"layout": "python"}, "do not fit layout python"),
        (MATLAB, {"layout": "xyz"}, "not understood"),
    ],
)
def test_a_message_names_the_flag_that_settles_it(tmp_path, variables, flags, text):
    with pytest.raises(ValueError, match=text):
        read(tmp_path, variables, **flags)


@given(
    sizes=st.tuples(*[st.integers(1, 3)] * 4),
    batch=st.sampled_from([(), (1,), (3,), (2, 2)]),
    suffix=st.sampled_from([".mat", ".npz", ".h5", ".pt"]),
    layout=st.sampled_from(["python", "matlab"]),
    dtype=st.sampled_from([np.complex64, np.complex128]),
)
def test_our_own_files_come_back_whole(tmp_path_factory, sizes, batch, suffix, layout, dtype):
    case, path = link(*sizes, batch=batch), tmp_path_factory.mktemp("own") / f"é, a=b{suffix}"
    parts = {"Y": (case.Y.astype(dtype), "BLMK"), "Phi": (case.Phi, "LN")}
    write_arrays(path, parts | {"G": (case.G, "BMN"), "H": (case.H, "BNK")}, layout, bool(batch))
    capture = read_capture(Request(path))
    assert capture.Y.dtype == dtype and capture.Y.shape == case.Y.shape
    assert_same(capture, case)
    np.testing.assert_array_equal(capture.truth[0], case.G)


@pytest.mark.parametrize(
    "text",
    [
        "1+2i,-0.5i,3\n0,1e-1-1i,-1\n",
        "\ufeffe1;e2;e3\r\n1+2i;-0,5i;3\r\n0;0,1-i;-1\r\n;;\r\n",
        'sep=;\nTitle\n\n"1 + 2i";"\u22120.5i";3;\n0;0.1 - 1i;-1;\n',
        "# saved by NumPy\n (1+2j)  (0-0.5j)  (3+0j)\n (0+0j)  (0.1-1j)  (-1+0j)\n",
        ",0,1,2\nfirst,(1+2j),-0.5j,3\nsecond,0,(0.1-1j),-1\n",
        ",0,1,2\n0,(1+2j),-0.5j,3\n1,0,(0.1-1j),-1\n",
        "1+2I\t-0.5I\t3\r0\t0.1-1I\t-1",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_phi_as_text(tmp_path, text, encoding):
    (path := tmp_path / "phi.csv").write_bytes(text.encode(encoding))
    np.testing.assert_array_equal(read_phi(path, 2, 3, 1), [[1 + 2j, -0.5j, 3], [0, 0.1 - 1j, -1]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,1,1\n1,l,1\n", "Line 2 .* 'l' is not a number"),
        ("1,x,1\n1,1,1\n", "Line 1 .* 'x' is not a number"),
        ("1,1,1\n1,1\n", "Line 2 .* 2 values"),
        ("re_1,im_1\n1,0\n", "imaginary parts"),
        ("#DIV/0!,1,1\n1,1,1\n", "Line 1 .* is not a number"),
        ("1,(90),1\n1,1,1\n", "Line 1 .* is not a number"),
        ("a,b,c\n1,1,\n1,1,\n", "the last has no values"),
        ("I0,Q0\n1,0\n", "imaginary parts"),
        ("0,1i\n0.5,1\n1,-1\n", "a time or an index"),
        ("a,b\n", "no numbers"),
    ],
)
def test_a_faulty_table_names_its_line(tmp_path, text, message):
    (path := tmp_path / "phi.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_phi(path, 2, 3, 1)


def test_phi_and_pilots_from_files_of_their_own(tmp_path):
    X = normal(np.random.default_rng(0), 2, 4)
    np.save(tmp_path / "phi.npy", CASE.Phi)
    scipy.io.savemat(tmp_path / "x.mat", {"training": X})
    files = {"phi_file": tmp_path / "phi.npy", "pilots_file": tmp_path / "x.mat"}
    capture = read(tmp_path, {"Y": MATLAB["Y"]}, **files)
    assert_same(capture)
    np.testing.assert_array_equal(capture.X, X)


@pytest.mark.parametrize("writer", ["v73.mat", "a.npz"])
def test_channel_data_sets(tmp_path, writer):
    case, path = link(batch=(5,)), tmp_path / writer
    WRITERS[writer](path, {"g": np.moveaxis(case.G, 0, -1), "Hr": np.moveaxis(case.H, 0, -1)})
    model = read_channels(path, h_name="hr")
    np.testing.assert_array_equal(model.G, case.G)
    np.testing.assert_array_equal(model.H, case.H)
    WRITERS[writer](path, {"G": np.ones((4, 4, 4)), "H": np.ones((4, 4, 4))})
    with pytest.raises(ValueError, match=r"fit both of channel\.layout"):
        read_channels(path)


def test_path_lists_give_the_stated_geometry(tmp_path):
    (tmp_path / "Info_BR.txt").write_bytes(b"90 1e-8 30 60 0 30 0\r\n")
    (tmp_path / "Info_RM.txt").write_text("0 0 10 0 0 90 30\n<ue>\n0 0 10 0 0 90 30\n")
    where = Link(4, 2, 1, (2, 2), (1, 2), "test")
    G, H = read_ray_traced(tmp_path)(where, np.random.default_rng(0))
    np.testing.assert_allclose(G, 1j * np.outer([1, 1j], [1, 1j, 1, 1j]), atol=1e-12)
    np.testing.assert_allclose(H[:, 0], [1, 1, 1j, 1j], atol=1e-12)
    (tmp_path / "Info_RM.txt").write_text("0 0 10 0 0 90\n")
    with pytest.raises(ValueError, match=r"Line 1 .* 7 numbers"):
        read_ray_traced(tmp_path)
