"""results.csv after a spreadsheet, and methods' names as text."""

import csv
import io
import re

import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from support import FIXTURES

from unfolded_uamp.evaluation.lettering import lettering
from unfolded_uamp.evaluation.plots import draw_figure
from unfolded_uamp.evaluation.results import table
from unfolded_uamp.evaluation.sheet import read_results, write_results

OLD = FIXTURES / "format_1_results.csv"
ROWS = read_results(OLD)


def renamed(*names):
    return [row | {"method": name} for row in (ROWS[0], ROWS[4]) for name in names]


def curves(rows):
    return [line.get_xydata().tolist() for line in draw_figure(rows, "nmse_db", "").axes[0].lines]


@pytest.mark.parametrize(
    ("separator", "mark", "encoding", "above"),
    [
        (",", ".", "utf-8-sig", ""),
        (";", ",", "cp1252", "Résultats;;\r\n;;\r\n"),
        ("\t", ",", "utf-16", ""),
        (",", ",", "utf-8", "sep=,\r\n"),
    ],
)
@pytest.mark.parametrize("is_old", [True, False])
def test_a_sorted_and_resaved_table_reads_the_same(
    tmp_path, is_old, separator, mark, encoding, above
):
    path = tmp_path / "results.csv"
    mine = [row | {"method": "é; b, c"} if row["method"] == "unfolded" else row for row in ROWS]
    write_results(path, mine[::-1])
    source = OLD if is_old else path
    wanted = read_results(source)
    assert is_old or [row["method"] for row in wanted] == [row["method"] for row in mine[::-1]]
    header, *lines = csv.reader(source.read_text("utf-8-sig").splitlines())
    lines = [
        [re.sub(r"(?<=\d)\.", mark, c).replace("-inf", "#NAME?") for c in row] for row in lines
    ]
    text = io.StringIO()
    empty = [[""] * len(header)] * 2
    csv.writer(text, delimiter=separator).writerows(
        [header, *sorted(lines, key=lambda r: r[4]), *empty]
    )
    path.write_bytes((above + text.getvalue()).encode(encoding))
    assert table(read_results(path)) == table(wanted)
    assert curves(read_results(path)) == curves(wanted)


def test_a_deleted_row_leaves_a_gap_under_its_own_method():
    line = table([row for row in ROWS if (row["x"], row["method"]) != ("20", "unfolded")])
    heads, _, second = line.splitlines()[2:5]
    assert second.index("-19.02 ±3.01") + 12 == heads.index("uamp") + 4


@pytest.mark.parametrize(
    ("old", "new", "text"),
    [
        ("-9.558", "high", "Line 3 .* 'high' is no value for nmse_db"),
        (",20,uamp", ",10,uamp", "Line 7 .* uamp at x = 10 again"),
        (",20,uamp", ",,uamp", "Line 7 .* has no x"),
        ("-9.558", "-9,558", "Line 3 .* more cells"),
        ("snr_db,20,crlb", "L,20,crlb", "Line 9 .* another sweep"),
    ],
)
def test_a_faulty_line_is_named(tmp_path, old, new, text):
    (tmp_path / "results.csv").write_text(OLD.read_text().replace(old, new))
    with pytest.raises(ValueError, match=text):
        read_results(tmp_path / "results.csv")


def test_letters_are_not_garbled_in_silence(tmp_path):
    text, path = OLD.read_text().replace("uamp", "我的方法"), tmp_path / "results.csv"
    path.write_bytes(text.encode("utf-8-sig").replace(b"rank", b"\xe9"))
    assert "我的方法" in table(read_results(path))
    path.write_bytes(text.encode("gbk"))
    with pytest.raises(ValueError, match="CSV UTF-8"):
        read_results(path)


def test_names_are_stored_as_text(tmp_path):
    names = ["=1+1", "@x", "-a", "+b", "'q", "007", "1/2", "TRUE"]
    write_results(tmp_path / "results.csv", renamed(*names, "2-bit"))
    stored = [row["method"] for row in csv.DictReader((tmp_path / "results.csv").open())]
    assert stored[:9] == [*(f"'{name}" for name in names), "2-bit"]
    assert [row["method"] for row in read_results(tmp_path / "results.csv")][:8] == names


def test_names_are_shown_as_text_and_valid_mathtext_renders(capsys, recwarn):
    names = [r"$\bm{h}$", "_mine", "5$", "\U0010fffd", r"$\alpha$"]  # no font has the fourth
    with lettering(names):
        figure = draw_figure([row | {"panel": "$a_$"} for row in renamed(*names)], "nmse_db", "")
        FigureCanvasAgg(figure).draw()
    texts = figure.legends[0].get_texts()
    assert [text.get_text() for text in texts] == names
    assert [text.get_parse_math() for text in texts] == [False] * 4 + [True]
    assert capsys.readouterr().err.count("No installed font") == 1 and not recwarn


def test_the_expected_error_is_drawn_against_the_true_one():
    rows = [
        row | {"expected_nmse_db": level}
        for row, level in zip(renamed("a"), ("-9", "-20"), strict=True)
    ]
    line = draw_figure(rows, "expected_nmse_db", "").axes[0].lines[0]
    assert line.get_xydata().tolist() == [[-9.611, -9], [-18.942, -20]]
