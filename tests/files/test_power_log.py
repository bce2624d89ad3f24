"""One log of patterns and power, as labs, spreadsheets and scripts save it."""

import numpy as np
import pytest

from unfolded_uamp.files.captures.capture import Request
from unfolded_uamp.files.captures.power_log import read_power_log, write_log

RNG = np.random.default_rng(0)
BITS, CODES = RNG.integers(2, size=(20, 12)), RNG.integers(4, size=(20, 12))
BITS[0, :5] = 0
DBM = RNG.uniform(-70, -40, 20).round(1)
NAMES = ",".join(f"e{n}" for n in range(12))


def joined(codes, gap=","):
    return gap.join(map(str, codes))


@pytest.fixture
def read(tmp_path):
    def call(header, row, codes=CODES, encoding="utf-8", end="", **flags):
        rows = "".join(
            row(n, *pair) + "\r\n" for n, pair in enumerate(zip(codes, DBM, strict=True))
        )
        (tmp_path / "log.csv").write_text(header + rows + end, encoding, newline="")
        return read_power_log(Request(tmp_path / "log.csv", **flags))

    return call


def plain(n, codes, level):
    return f"{joined(codes)},{level}"


def assert_right(capture, Phi=1j**CODES, kept=slice(None)):
    np.testing.assert_allclose(capture.Phi, Phi[kept], atol=1e-9)
    np.testing.assert_allclose(10 * np.log10(capture.Y[:, 0, 0]), DBM[kept], atol=1e-3)


BY_NAME = sorted(range(12), key=str)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("", plain),
        ("", lambda n, c, p: f"{n},{1.7e9 + n},{p} dBm,{joined(c + 1)}"),
        (f",{joined(range(12))},power\n", lambda n, c, p: f"{n},{joined(c)},{p}"),
        (
            f"Messung\nfrequency;5,8e9\n\n{NAMES.replace(',', ';')};ok;Tx dBm;T;Pegel dBm;Notiz\n",
            lambda n, c, p: f"{joined(c, ';')};{n % 2};{n % 3};{n % 5};{p};Tür".replace(".", ","),
        ),
        (f"{joined(f'e{n}' for n in BY_NAME)},rssi\n", lambda n, c, p: plain(n, c[BY_NAME], p)),
        (f"{NAMES},P (mW)\n", lambda n, c, p: plain(n, c, 10 ** (p / 10))),
        ("time,pattern,rsrp\n", lambda n, c, p: f"202603011200{n:02}00,{joined(c, '')},{p}"),
        ("pattern,rsrp\n", lambda n, c, p: f'"{c.tolist()}",{p}'),
        ("", lambda n, c, p: f"{c},{p}"),
        ("", lambda n, c, p: f"{joined(c, ' ')} {p}"),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-16", "cp1252"])
def test_the_forms_of_a_log(read, header, row, encoding):
    capture = read(header, row, encoding=encoding)
    assert_right(capture)
    assert not capture.notes


def test_bits_in_hexadecimal_come_back_in_that_form(read):
    capture = read("", lambda n, c, p: f"!0x{int(joined(c, ''), 2):03X},{p}", BITS)
    assert_right(capture, 1 - 2.0 * BITS)
    best = np.array([0, 0, 0, 0, 1, 0, 1, 0, 0, 0, 1, 1])
    assert capture.log.as_text(best, {"p": "1"}) == "pattern,p\n!0x0A3,1\n"


def test_states_and_angles_by_flag(read):
    gray = {0: 1, 1: 1j, 3: -1, 2: -1j}
    assert_right(read("", plain, states=gray), np.vectorize(gray.get, [complex])(CODES))
    assert_right(read("", plain, 90 * CODES, phi_units="degrees"))
    with pytest.raises(ValueError, match=r"holds 0, 90, 180, 270.*--phi-units"):
        read("", plain, 90 * CODES)


def test_the_patterns_from_a_file_of_their_own(tmp_path, read):
    np.save(tmp_path / "phi.npy", CODES.T)
    assert_right(read("dBm\n", lambda n, c, p: str(p), phi_file=tmp_path / "phi.npy"))


def test_lost_readings_are_counted_and_a_total_is_named(read):
    lost = {2: "", 5: "timeout", 7: "-inf"}
    header = f"{NAMES},power\n"
    end = header + "Mean" + "," * 12 + "-55\n"
    capture = read(header, lambda n, c, p: plain(n, c, lost.get(n, p)), end=end)
    assert_right(capture, kept=[n for n in range(20) if n not in lost])
    assert capture.lacking == 3 and "line 23" in capture.notes[0]


@pytest.mark.parametrize(
    ("header", "row", "text"),
    [
        ("", lambda n, c, p: f"{plain(n, c, p)},{p - 3}", "column 13 or column 14 could be"),
        ("", lambda n, c, p: plain(n, c, -p), "--power-units"),
        ("", lambda n, c, p: plain(n, c, "#DIV/0!" if n == 3 else p), "Line 4 .* is no power"),
        ("", lambda n, c, p: plain(n, [*c[:-1], "x" if n == 3 else c[-1]], p), "Line 4 .* no code"),
        ("", lambda n, c, p: plain(n, [*c[:-1] % 2, 3 if n == 3 else n % 2], p), "only once"),
        ("", lambda n, c, p: f"{int(joined(c, ''))},{p}", "leading zeros"),
        ("", lambda n, c, p: f"{int(joined(c, '')):.2E},{p}", "formatted as text"),
        (NAMES.replace("e11", "e12") + ",dBm\n", plain, "follows element 10"),
        (f"{NAMES},P (W)\n", plain, "negative values.*dbm"),
    ],
)
def test_a_doubtful_log_is_not_guessed(read, header, row, text):
    with pytest.raises(ValueError, match=text):
        read(header, row)


@pytest.mark.parametrize("Phi", [1j**CODES, 1 - 2.0 * BITS, np.exp(1j * RNG.random((20, 12)))])
def test_a_written_log_comes_back(tmp_path, Phi):
    write_log(tmp_path / "log.csv", Phi, 10 ** (DBM / 10))
    assert_right(read_power_log(Request(tmp_path / "log.csv")), Phi)
