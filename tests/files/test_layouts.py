"""Orders of axes, split parts, pictures and switch codes."""

import itertools
import json
import re

import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from support import FIXTURES, link, normal
from test_capture_files import CASE, assert_same, read

from unfolded_uamp.files.captures.capture import Request, read_capture, read_phi
from unfolded_uamp.files.companions import read_known_g
from unfolded_uamp.files.output import write_arrays

RNG = np.random.default_rng(0)
SIGNS = RNG.choice([-1.0, 1.0], (24, 16))
USUAL = {"N": 16, "M": 8, "K": 4, "L": 24, "snr_db": 30}


def parts(array, at=-1):
    return np.stack([array.real, array.imag], at)


def cells(blocks):
    row = np.empty((1, len(blocks)), object)
    row[0, :] = list(blocks)
    return row


@pytest.fixture
def estimate(tmp_path, command):
    def call(variables, *flags, fails=None):
        scipy.io.savemat(tmp_path / "a.mat", variables)
        done = command("estimate", tmp_path / "a.mat", "--json", *flags, fails=fails)
        return done.err if fails else json.loads(done.out)

    return call


@st.composite
def stored_captures(draw):
    """Y with any of its axes in any order, and Φ likewise; sizes are small, so they often agree."""
    y_axes = "".join(letter for letter in "BSFLMKI" if letter == "L" or draw(st.booleans()))
    lead = "".join(a for a in "BSF" if a in y_axes and draw(st.integers(0, 3)) == 0)
    phi_axes = lead + draw(st.sampled_from(["LN", "LN", "LRC"]))
    sizes = {letter: draw(st.integers(2, 6)) for letter in "BSFLMKRC"} | {"I": 2}
    sizes["N"] = sizes["R"] * sizes["C"]
    phi_order = "".join(draw(st.permutations(phi_axes.replace("C", "")))).replace("R", "RC")
    return sizes, y_axes, "".join(draw(st.permutations(y_axes))), phi_axes, phi_order


@settings(max_examples=100)
@given(stored_captures())
def test_any_order_is_read_by_its_layout_and_never_guessed_without(tmp_path_factory, drawn):
    sizes, y_axes, y_order, phi_axes, phi_order = drawn
    rng, path = np.random.default_rng(0), tmp_path_factory.getbasetemp() / "order.npz"
    Y, Phi = (normal(rng, *(sizes[a] for a in axes if a != "I")) for axes in (y_axes, phi_axes))
    stored = {
        "Y": np.einsum(f"{y_axes}->{y_order}", parts(Y) if "I" in y_axes else Y),
        "Phi": np.einsum(f"{phi_axes}->{phi_order}", Phi),
    }
    np.savez(path, **stored, f=np.arange(sizes["F"]))
    flags = {"subcarriers": "f" if "F" in y_axes else None, "is_sequence": "S" in y_axes}
    layout = f"{y_order},{phi_order.replace('RC', 'NN')}"

    capture = read_capture(Request(path, layout=layout, **flags))
    lead = [a for a in "BSF" if a in y_axes]
    shape = [sizes[a] if a in y_axes else 1 for a in [*lead, *"LMK"]]
    np.testing.assert_array_equal(capture.Y, Y.reshape(shape))
    each = Phi.reshape(*(sizes[a] if a in phi_axes else 1 for a in lead), sizes["L"], -1)
    np.testing.assert_array_equal(*np.broadcast_arrays(capture.Phi, each))
    assert capture.picture == ((sizes["R"], sizes["C"]) if "R" in phi_axes else None)

    try:
        unasked = read_capture(Request(path, **flags))
    except ValueError as question:
        assert "--layout" in str(question)
        return
    # No size can tell a file from one in a documented order that has the same shapes.
    documented = r"(B*S?F?LMK|MKLF?S?B*|LM?|ML|LF|FL),(B*S?F?LNN?|NN?LF?S?B*)"
    reading = str(unasked.reading)
    assert reading == layout or re.fullmatch(documented, reading.replace("I", ""))
    assert ("I" in unasked.reading.y_axes) == ("I" in y_axes) or not np.iscomplexobj(unasked.Y)


def test_with_unlike_sizes_an_order_gives_the_result_or_a_question_or_a_warning(tmp_path, command):
    """Antennas and users can change places unseen, as the link is the same in both directions."""
    case, path = link(**USUAL, batch=(3,)), tmp_path / "a.npz"
    for order in map("".join, itertools.permutations("BLMK")):
        np.savez(path, Y=np.einsum(f"BLMK->{order}", case.Y), Phi=case.Phi)
        try:
            got = read_capture(Request(path))
        except ValueError as question:
            assert "--layout" in str(question)
            continue
        if not any(np.array_equal(got.Y, Y) for Y in (case.Y, case.Y.swapaxes(-1, -2))):
            named = re.search(r"--layout (\w+),LN", command("estimate", path).err)[1]
            assert named in (order, order.translate(str.maketrans("MK", "KM")))
    noisy = link(**USUAL | {"snr_db": 8}, batch=(3,))
    np.savez(path, Y=noisy.Y, Phi=noisy.Phi)
    assert not command("estimate", path).err


def test_real_and_imaginary_parts_are_not_two_users(estimate):
    case = link(16, 8, 1, 64, 30, Phi=RNG.choice([-1.0, 1.0], (64, 16)))
    variables = {"Y": parts(case.Y[..., 0]), "Phi": case.Phi, "G": parts(case.G), "H": case.H}
    assert "I real and imaginary" in estimate(variables, fails="LMI,LN")
    report = estimate(variables, "--layout", "LMI")
    assert report["sizes"]["K"] == 1 and report["nmse_db"] < -30 and not report["warnings"]
    assert estimate(variables, "--layout", "python")["sizes"]["K"] == 2


@pytest.mark.parametrize("at", [0, 1, 3])
def test_parts_are_joined_where_the_sizes_leave_no_doubt(tmp_path, at):
    variables = {"Y": parts(CASE.Y, at).astype(np.float32), "Phi": CASE.Phi}
    capture = read(tmp_path, variables, layout=None if at else "ILMK")
    assert_same(capture)
    assert capture.Y.dtype == np.complex64
    assert_same(read(tmp_path, {"Y": CASE.Y, "Phi": parts(CASE.Phi)}, layout="LMK,LNI"))


def test_one_user_without_its_axis_is_offered(estimate):
    case = link(**USUAL | {"K": 1}, batch=(5,))
    variables = {"Y": case.Y[..., 0], "Phi": case.Phi, "G": case.G, "H": case.H}
    assert "need an axis" not in estimate(variables, fails="one of: BLM,LN")
    assert estimate(variables, "--layout", "BLM")["nmse_db"] < -24


@pytest.mark.parametrize("order", ["LF", "FL"])
def test_a_network_analysers_sweep(tmp_path, order):
    Y = normal(RNG, 24, 32)
    variables = {"Y": np.einsum(f"LF->{order}", Y), "Phi": SIGNS, "f": np.arange(32.0)}
    capture = read(tmp_path, variables, subcarriers="f")
    np.testing.assert_array_equal(capture.Y, Y.T[..., None, None])


def test_a_phi_for_each_trial_is_read(tmp_path):
    Y, Phi = normal(RNG, 5, 24, 8, 4), normal(RNG, 5, 24, 16)
    for stored in ((Y, Phi), (Y.transpose(2, 3, 1, 0), Phi.T), (Y, cells(Phi))):
        capture = read(tmp_path, dict(zip(("Y", "Phi"), stored, strict=True)))
        np.testing.assert_array_equal(capture.Phi, Phi)
        np.testing.assert_array_equal(capture.Y, Y)
    assert read(tmp_path, {"Y": Y, "Phi": Phi[:1]}).Phi.shape == (24, 16)
    with pytest.raises(ValueError, match="for each trial"):
        read(tmp_path, {"Y": Y, "Phi": Phi[:3]})


@pytest.mark.parametrize("surface", [(4, 4), (2, 8)])
@pytest.mark.parametrize("way", ["python", "matlab", "cells"])
def test_patterns_as_pictures_give_the_surface(tmp_path, surface, way):
    case = link(**USUAL)
    pictures = case.Phi.reshape(24, *surface)
    Y = case.Y if way == "python" else case.Y.transpose(1, 2, 0)
    Phi = {"python": pictures, "matlab": pictures.transpose(1, 2, 0), "cells": cells(pictures)}
    capture = read(tmp_path, {"Y": Y, "Phi": Phi[way]})
    assert_same(capture, case)
    assert capture.picture == surface


def test_the_command_uses_the_pictures_where_it_can(estimate):
    case = link(**USUAL)
    down_columns = case.Phi.reshape(24, 8, 2).swapaxes(1, 2)  # as MATLAB's reshape makes them
    variables = {"Y": case.Y, "Phi": down_columns, "G": case.G, "H": case.H}
    report = estimate(variables)
    assert report["surface"] == [2, 8] and report["nmse_db"] < -28
    assert estimate(variables, "--surface", "none")["surface"] is None
    assert estimate(variables, "--method", "ls")["surface"] is None


@pytest.mark.parametrize(
    ("first", "flags"),
    [
        (0, ["--states", "1,-1"]),
        (0, ["--states", "0,180", "--phi-units", "degrees"]),
        (1, ["--states", "1=1, 2=-1"]),
    ],
)
def test_switch_codes(estimate, first, flags):
    case = link(**USUAL, Phi=SIGNS)
    report = estimate({"Y": case.Y, "Phi": first + (SIGNS < 0), "G": case.G, "H": case.H}, *flags)
    assert report["nmse_db"] < -25 and not report["warnings"]
    assert report["phi"] == f"codes {first} as 0°, {first + 1} as 180°"


def test_codes_without_their_states_do_not_pass_unremarked(tmp_path, estimate, command):
    variables = {"Y": link(**USUAL, Phi=SIGNS).Y, "Phi": SIGNS < 0}
    assert estimate(variables, "--states", "-1,1")["phi"] == "codes 0 as 180°, 1 as 0°"
    assert re.search("off and on.*--states 1,-1", command("estimate", tmp_path / "a.mat").out)
    variables["Phi"] = RNG.integers(4, size=(24, 16))
    doubts = " ".join(estimate(variables, "--iterations", 3)["warnings"])
    assert "--states 0=1,1=1j,2=-1,3=-1j" in doubts and "radians" not in doubts
    estimate(variables, "--states", "1,-1", fails="the states are for the codes 0, 1;")
    estimate(variables, "--states", "1,x", fails="not understood at 'x'")


@pytest.mark.parametrize("name", ["labels", "h"])
def test_only_an_array_that_fits_phi_is_suggested(tmp_path, name):
    variables = {name: np.ones((50, 16, 8, 4)), "rx": np.ones((5, 24, 8, 4)), "Phi": SIGNS}
    with pytest.raises(ValueError, match=r"likeliest is rx \(5 x 24 x 8 x 4\)\.$"):
        read(tmp_path, variables)
    with pytest.raises(ValueError, match=r"Use --y-name\.$"):
        read(tmp_path, {name: np.ones((50, 512)), "Phi": SIGNS})


@pytest.mark.parametrize(
    "text",
    [
        "1,-1,1,first try\n-1,1,1,\n",
        'a;b;c;remark\n1;-1;1;"door open; 2 people"\n-1;1;1;ok\n',
        "1 -1 1 (door open)\n-1 1 1\n",
    ],
)
def test_a_last_column_of_remarks_is_dropped(tmp_path, text):
    (path := tmp_path / "phi.csv").write_text(text)
    np.testing.assert_array_equal(read_phi(path, 2, 3, 1), [[1, -1, 1], [-1, 1, 1]])


@pytest.mark.parametrize("text", ["1,1,1\n1,1,l\n", "1,1,90°\n1,1,#N/A\n", "1,1,ok\n1,1,7\n"])
def test_a_last_column_that_may_hold_numbers_is_named(tmp_path, text):
    (path := tmp_path / "phi.csv").write_text(text, "utf-8")
    with pytest.raises(ValueError, match="column 3"):
        read_phi(path, 2, 3, 1)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r", "\r\n"])
def test_octaves_text_in_any_encoding(tmp_path, encoding, newline):
    text = (FIXTURES / "workspace_text.mat").read_text("utf-8")
    (tmp_path / "a.mat").write_bytes(text.replace("\n", newline).encode(encoding))
    wanted = read_capture(Request(FIXTURES / "octave_v7.mat"))
    assert_same(read_capture(Request(tmp_path / "a.mat")), wanted)


@pytest.mark.parametrize(
    ("own", "batch", "last", "wanted"),
    [
        ((2, 1), (2,), False, (2,)),
        ((2,), (2, 3), False, (2, 1)),
        ((3,), (2, 3), False, (1, 3)),
        ((2,), (2, 2), False, (1, 2)),
        ((2,), (2, 2), True, (2, 1)),
        ((1, 3), (2, 3), True, (1, 3)),
    ],
)
def test_a_known_g_is_aligned_with_the_trials(tmp_path, own, batch, last, wanted):
    G = normal(RNG, *own, 6, 12)
    np.savez(tmp_path / "g.npz", G=np.moveaxis(G, (-2, -1), (0, 1)) if last else G)
    got = read_known_g(tmp_path / "g.npz", None, batch, last, 1)
    np.testing.assert_array_equal(got, G.reshape(*wanted, 6, 12))


def test_each_trials_shared_g_serves_a_later_capture(tmp_path, estimate):
    case = link(batch=(2,))
    shared = np.repeat(case.G[:, None], 3, 1)
    write_arrays(tmp_path / "g.npz", {"G": (shared, "BSMN")}, "matlab", True)
    variables = {"Y": case.Y, "Phi": case.Phi, "G": case.G, "H": case.H}
    assert estimate(variables, "--known-g", tmp_path / "g.npz")["nmse_db"] < -20
