"""The readers written here: what was written comes back, and damage gets one line or a result."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from support import FIXTURES

from unfolded_uamp.evaluation.results import table
from unfolded_uamp.evaluation.sheet import read_results, write_results
from unfolded_uamp.files.captures.capture import read_phi
from unfolded_uamp.files.container import open_container
from unfolded_uamp.files.limits import FileError

VALUES = st.complex_numbers(max_magnitude=1e9, allow_subnormal=False)
ENCODINGS = st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
NAMES = st.text(st.characters(exclude_categories=["Cc", "Cs"]), min_size=1, max_size=8)
NAMES |= st.text("=+-@'\",; 1e.$", min_size=1, max_size=4)
PIECES = [b"", b"\0", b"\n", b",", b";", b'"', b"-", b"9" * 12, b"e400", b"nan", b"\xff", b"# "]


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("properties")


@given(
    angles=arrays(float, array_shapes(min_dims=2, max_dims=2), elements=st.floats(0.1, 3)),
    marks=st.sampled_from([",.", ";,", ";.", "\t,", "\t.", " .", "|."]),
    unit=st.sampled_from("ij"),
    title=st.sampled_from(["", "Réglages\n\n"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=ENCODINGS,
)
def test_a_text_phi_comes_back(scratch, angles, marks, unit, title, newline, encoding):
    Phi = np.exp(1j * np.hstack([angles, angles / 7]))
    cells = [[f"{z.real:.17g}{z.imag:+.17g}{unit}".replace(".", marks[1]) for z in r] for r in Phi]
    text = title + "".join(marks[0].join(row) + "\n" for row in cells) + "\n"
    (scratch / "phi.csv").write_bytes(text.replace("\n", newline).encode(encoding))
    np.testing.assert_array_equal(read_phi(scratch / "phi.csv", *Phi.shape, 1), Phi)


@given(
    array=arrays(complex, array_shapes(min_dims=2, max_dims=4, max_side=3), elements=VALUES),
    note=st.text() | st.just("\n# name: Y\n# type: scalar\n1"),
)
def test_octaves_text_comes_back(scratch, array, note):
    def spelt(values):
        return "".join(f" ({z.real:.17g},{z.imag:.17g})" for z in values)

    if array.ndim == 2:
        lines = [f"# rows: {len(array)}", f"# columns: {array.shape[1]}", *map(spelt, array)]
    else:
        lines = [f"# ndims: {array.ndim}", " ".join(map(str, array.shape))]
        lines += [spelt([z]) for z in array.ravel("F")]
    lines = ["# Created by Octave", "# name: Y", "# type: complex matrix", *lines, "", ""]
    lines += ["# name: note", "# type: string", "# elements: 1", f"# length: {len(note.encode())}"]
    (scratch / "a.mat").write_bytes("\n".join([*lines, note, "", "", ""]).encode())
    with open_container(scratch / "a.mat", 1) as container:
        assert list(container.variables) == ["Y", "note"]
        np.testing.assert_array_equal(container.array("Y"), array)


@settings(max_examples=100)
@given(
    names=st.lists(NAMES, min_size=1, max_size=3, unique=True), panel=NAMES, x=st.floats(-1e9, 1e9)
)
def test_results_come_back(scratch, names, panel, x):
    common = {
        "panel": panel,
        "sweep": "N",
        "x": f"{x:g}",
        "nmse_db": f"{x:.3f}",
        "rate_low": "-inf",
    }
    rows = [common | {"method": name, "note": name} for name in names]
    write_results(scratch / "results.csv", rows)
    assert [
        {key: row[key] for key in rows[0]} for row in read_results(scratch / "results.csv")
    ] == rows


def read_all(path):
    with open_container(path, 1) as container:
        for name in {"Y", "Phi", "f", "lab.on", "rx.blocks", "(array)"} & set(container.variables):
            assert container.array(name).size


SAMPLES = {
    "phi.csv": b"Title\nn,a,b\n0,1+2i,-0.5i\n1,0,0.1-1i\n2,1,(1+1j)\n",
    **{
        name: (FIXTURES / name).read_bytes()
        for name in ("format_1_results.csv", "octave_text.mat", "workspace_text.mat")
    },
    **{name: (FIXTURES / name).read_bytes() for name in ("workspace_v6.mat", "workspace_v7.mat")},
}


@pytest.mark.parametrize("name", SAMPLES)
def test_damage_gives_one_line_or_a_result(scratch, name):
    rng, refused = np.random.default_rng(0), 0
    for _ in range(200):
        data, at = bytearray(SAMPLES[name]), rng.integers(len(SAMPLES[name]))
        if (kind := rng.integers(3)) == 0:
            del data[at:]
        elif kind == 1:
            data[at] = rng.integers(256)
        else:
            data[at : at + rng.integers(4)] = PIECES[rng.integers(len(PIECES))]
        (path := scratch / name).write_bytes(data)
        try:
            table(read_results(path)) if "results" in name else read_all(path)
        except FileError as error:
            assert name in str(error) and "\n" not in str(error)
            refused += 1
    assert 20 < refused < 200
