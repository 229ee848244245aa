import numpy as np
import openpyxl
import pytest

from torch_muygps.errors import InputError, MuyGPWarning
from torch_muygps.io.tables.formats import write_table

pytestmark = pytest.mark.filterwarnings("error::torch_muygps.errors.MuyGPWarning")

NAMES, NUMBERS = ["x", "y", "t"], ["1", "2", "3"]
BODY = "0.5,10,7.25\n-1.5,20,NaN\n2.5,30,8\n"
SPACED = BODY.replace(",", " ")
EXPECTED = [[0.5, -1.5, 2.5], [10, 20, 30], [7.25, np.nan, 8]]

WITH_NAMES = {
    "spaces": "x y t\n" + SPACED,
    "aligned": "  x\t y   t \r\n" + SPACED.replace(" ", " \t ").replace("\n", " \r\n  "),
    "spaces and decimal commas": "x y t\n" + SPACED.replace(".", ","),
    "quoted names": '"x" "y" "t"\n' + SPACED,
    "names in a comment": "# t at each x and y\n# x y t\n" + SPACED,
    "names after a percent sign": "% x y t\n" + SPACED,
    "names and units in comments": "#x y t\n#m m degC\n" + SPACED,
    "a sentence with the names": "t against x and y in 2020\nx,y,t\n" + BODY,
    "a comment with the names in another order": "# y,x,t\nx,y,t\n" + BODY,
    "units": "x,y,t\nm,,°C\n" + BODY,
    "units of one": "x,y,t\nm,m,1e-3\n" + BODY,
    "units and a rule": "x y t\n(m) (m) (K)\n--- --- ---\n" + SPACED,
    "formats": "#\nx\ty\tt\n16s\t8n\t10n\n" + BODY.replace(",", "\t"),
    "comments": "x,y,t\n" + BODY.replace("\n", '\n# moved, by 2, m, east,"so\n', 1) + "#end\n% 3 rows\n",
    "comments between spaces": "x y t\n" + SPACED.replace("\n", "\n  # 1 2 3\n"),
    "GeoEAS": "Survey, 2020\n3\nx\ny\nt\n" + SPACED,
    "GeoEAS with descriptions": "\n3 10 10 1\nx in m\ny, north\nt   degrees C\n" + SPACED.replace(" ", "\t"),
    "GeoEAS with commas": "Survey\n3\nx\ny\nt\n" + BODY,
}
WITHOUT_NAMES = {
    "commas": BODY,
    "spaces": SPACED,
    "commas and spaces": BODY.replace(",", ", "),
    "semicolons": BODY.replace(",", ";").replace(".", ","),
    "decimal commas between spaces": SPACED.replace(".", ","),
    "tabs and an empty cell": BODY.replace(",", "\t").replace("NaN", ""),
    "tabs and spaces": SPACED.replace(" ", "\t", 3),
    "a title": "Survey of May 2020\n\n# 1 2 4\n" + SPACED,
}


@pytest.mark.parametrize("wanted", [NAMES, NUMBERS, ["x", "2", "3"]], ids=" ".join)
@pytest.mark.parametrize("form", WITH_NAMES)
def test_a_layout_is_read_by_name_or_by_number(read, form, wanted):
    table, numbers = read(WITH_NAMES[form], wanted)
    np.testing.assert_array_equal(numbers, EXPECTED)
    assert len(table.names) == 3


@pytest.mark.parametrize("form", WITHOUT_NAMES)
def test_a_file_without_a_header_loses_no_row(read, form):
    table, numbers = read(WITHOUT_NAMES[form], NUMBERS)
    np.testing.assert_array_equal(numbers, EXPECTED)
    assert table.names == NUMBERS


@pytest.mark.parametrize(
    ("content", "wanted", "expected"),
    [
        ("5,6,7\n1,2,3\n", NUMBERS, [[5, 1], [6, 2], [7, 3]]),
        ("x,y,t\n1,2,3\n", NUMBERS, [[1], [2], [3]]),
        ("MM,MM\n5,6\n", ["1", "2"], [[np.nan, 5], [np.nan, 6]]),
        ("x,y\nMM,MM\n5,6\n", ["x", "y"], [[np.nan, 5], [np.nan, 6]]),
        ("Well 1\t5\t6\nWell 2\t7\t8\n", ["2", "3"], [[5, 7], [6, 8]]),
        ("#1,5,6\n#2,7,8\n", ["2", "3"], [[5, 7], [6, 8]]),
        ("site,2019,2020\na,5,6\n", ["2020", "2019"], [[6], [5]]),
        ("x,y,1,2\n5,6,7,8\n", ["x", "2"], [[5], [8]]),
        (",x,y,z\n,5,6,7\n", ["2", "3"], [[5], [6]]),
        ("#id x y\n#text m m\na 5 6\n", ["x", "y"], [[5], [6]]),
        ("kind,x,t\nt,5,6\nt,7,8\n", ["2", "t"], [[5, 7], [6, 8]]),
        ("x\u00a0y\n5\u00a06\n", ["y"], [[6]]),
        ("x,y,added\n8n,8n,0\n5,6,0\n", ["x", "y"], [[5], [6]]),
        ("# x y\n1 5 6\n", ["x", "y"], [[5], [6]]),
        ('site x\n"Oak ""A"" 2" 5\n', ["x"], [[5]]),
        ("Survey\n2\nx\ny\n5 6\n", ["x"], [[5]]),
    ],
)
def test_the_right_cells_are_picked(read, content, wanted, expected):
    np.testing.assert_array_equal(read(content, wanted, missing=["MM"])[1], expected)


def test_a_header_that_may_be_data_draws_a_warning(read):
    with pytest.warns(MuyGPWarning, match="row 1 .'0 1 2'. is read as the header"):
        np.testing.assert_array_equal(read("0,1,2\n5,6,7\n", ["1", "2"])[1], [[6], [7]])


@pytest.mark.parametrize(
    ("content", "wanted", "message"),
    [
        ("x y t\n1 2 3\n4   6\n", NAMES, "row 3 has 2 cells.*empty cell as NA"),
        ("site x y t\nOak Ridge 1 2 3\n", NAMES, "row 2 has 5 cells.*double quotes"),
        ("# x y t\n1.5 2 3 4\n", NAMES, "row 2 has 4 cells"),
        ("Oak Ridge 5 6 7\nElm 5 6 7\nAsh 8 9 7\n", ["2", "3", "4"], "row 1 has 5 cells"),
        ("x y tt\n1 2 3\n", NAMES, "Its columns are 'x', 'y', 'tt'"),
        ("Survey\n3\nx\ny\ntt\n1 2 3\n", NAMES, "Its columns are 'x', 'y', 'tt'"),
        (SPACED, NAMES, "pick columns by number"),
        (BODY, ["1", "4"], "no column '4'.*It has 3 columns"),
        ("4,5,lost\n" + BODY, NUMBERS, "row 1, column '3': 'lost'"),
        ("x,y,t\n1,1,lost\n" + BODY, NAMES, "row 2, column 't': 'lost'"),
        ("n,x,y,t\n17,?,?,?\n18,1,2,3\n", NAMES, "row 2, column 'x'"),
        ("x,y,t\n" + BODY + "m,m,K\n", NAMES, "row 5, column 'x': 'm'"),
        ("x,y,t\n# note\n#REF!,2,3\n", NAMES, "row 3, column 'x': '#REF!'"),
    ],
)
def test_what_a_layout_leaves_open_is_refused(read, content, wanted, message):
    with pytest.raises(InputError, match=message):
        read(content, wanted)


def test_a_skipped_row_of_units_is_reported(read, capsys):
    read(WITH_NAMES["units"], NAMES, progress=None)
    assert "Skipping row 2" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("cells", "names"),
    [
        (["a", "#12", "#N/A"], None),
        (["# 1", "# 2"], None),
        (["#ff0000", "#00ff00"], None),
        (["a", "% cover"], None),
        (["a", '"# b"', '"c\n# d"'], ["a", "# b", "c\n# d"]),
    ],
)
def test_a_name_with_a_comment_sign_is_data_and_stays_so(read, tmp_path, cells, names):
    table, _ = read("id,x\n" + "".join(f"{cell},1\n" for cell in cells), ["x"])
    write_table(table, tmp_path / "out.csv")
    for result in (table, read(tmp_path / "out.csv", ["x"])[0]):
        assert result.columns[0].to_pylist() == (names or cells)


@pytest.mark.parametrize(
    ("content", "kept", "message"),
    [
        ("id,x\na,1\n# b,2\nc,3\n", [1, 3], "row 3: '# b' starts a comment"),
        ("x,id\n1,a\n#2,b\n3,c\n", [1, 3], "row 3: '#2' starts a comment"),
        ("id,x\na,1\n#b,2\nc,3\n", [1, 2, 3], "row 3: '#b' is read as a name.*space after"),
    ],
)
def test_data_behind_a_comment_sign_draw_a_warning(read, content, kept, message):
    with pytest.warns(MuyGPWarning, match=message):
        assert read(content, ["x"])[1][0].tolist() == kept


@pytest.mark.parametrize(
    ("top", "wanted"), [([NAMES, ["m", "m", "K"]], NAMES), ([["Survey"], NAMES], NUMBERS), ([], NUMBERS)]
)
def test_a_workbook_has_the_same_layouts(read, tmp_path, top, wanted):
    book = openpyxl.Workbook()
    for row in [*top, [0.5, 10, 7.25], ["# moved"], [-1.5, 20], [2.5, 30, 8]]:
        book.active.append(row)
    book.save(tmp_path / "t.xlsx")
    np.testing.assert_array_equal(read(tmp_path / "t.xlsx", wanted)[1], EXPECTED)
