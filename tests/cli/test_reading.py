import codecs
import csv
import io
import warnings

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torch_muygps.errors import InputError, MuyGPWarning
from torch_muygps.io import limits
from torch_muygps.io.tables.formats import read_table
from torch_muygps.io.tables.numbers import read_numbers
from torch_muygps.io.tables.table import as_text

pytestmark = pytest.mark.filterwarnings("error::torch_muygps.errors.MuyGPWarning")

CLEAN = "site,x,air temp\nZürich,0.5,12.25\nSão Paulo,-1.5,\n007,2000,-3\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
EXPECTED = [[0.5, -1.5, 2000], [12.25, np.nan, -3]]


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


SAVED_AS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 big-endian": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "utf-32": CLEAN.encode("utf-32"),
    "semicolons": SEMICOLONS,
    "semicolons with points": CLEAN.replace(",", ";"),
    "sep line": "sep=;\n" + SEMICOLONS,
    "tabs with decimal commas": SEMICOLONS.replace(";", "\t"),
    "title": 'Survey, "final", 2020\nx\n\n' + CLEAN,
    "padded title": "Survey;;\n;;\n" + SEMICOLONS,
    "comment header": "# " + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n , ,\n"),
    "header spelling": CLEAN.replace("x,air temp", " X ,AIR_Temp\u00a0"),
    "spaces after commas": CLEAN.replace(",", ", ").replace("12.25", '"12.25"'),
    "trailing delimiters": CLEAN.replace("\n", ",,\n"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.rstrip(),
    "dos end mark": CLEAN + "\x1a",
    "thousands": CLEAN.replace("2000", '"2,000"'),
    "european thousands": SEMICOLONS.replace("2000", "2.000,0"),
    "spaced thousands": SEMICOLONS.replace("2000", "2\u202f000"),
    "exponents and signs": CLEAN.replace("2000", "+2.0D+03").replace("-3", "\u22123E0"),
    **{word: CLEAN.replace("-1.5,", f"-1.5,{word}") for word in ("NA", "NaN", " n/a ", "#N/A", "null")},
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_every_way_of_saving_gives_the_clean_result(read, form):
    table, numbers = read(SAVED_AS[form])
    np.testing.assert_array_equal(numbers, EXPECTED)
    assert len(table.names) == 3
    assert table.columns[0].to_pylist() == ["Zürich", "São Paulo", "007"]


@pytest.mark.parametrize(
    ("encoding", "site", "name"),
    [
        ("cp1252", "Besançon", "°C"),
        ("cp1251", "Нижний Новгород", "температура"),
        ("cp1251", "Нижний Новгород и Владивосток", "t"),
        ("cp932", "東京の観測所", "気温"),
        ("cp1250", "Łódź", "głębokość"),
    ],
)
def test_a_code_page_is_guessed_aloud_or_declared(read, encoding, site, name):
    content = f"site,{name}\n{site},1.5\n".encode(encoding)
    with pytest.warns(MuyGPWarning, match="--encoding"):
        guessed, _ = read(content, [name])
    declared, _ = read(content, [name], encoding=encoding)
    assert guessed.columns[0].to_pylist() == declared.columns[0].to_pylist() == [site]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Title\n\nx,y\n1,2\n\n3,about 4\n5,?\n", r"row 6, column 'y': 'about 4' is not a number.*row 7"),
        ("x,y\n1,inf\n", "row 2, column 'y': 'inf' is not a number"),
        ("x,y\n1,1e999\n", "not a finite number"),
        ("x,y\n1,1_000\n", "not a number"),
        ("x,y\n1,12 34\n", "not a number"),
        ("x\ty\n1\t1,234\n", "row 2, column 'y': '1,234' is ambiguous.*--decimal"),
        ("x;y\n1;1.234\n", "'1.234' is ambiguous"),
        ("x;y\n1;2,5\n2;1.234\n", "row 3.*'1.234' is ambiguous"),
        ("x;y\n1;2,5\n2;1.25\n", "row 3.*decimal point.*row 2.*decimal comma"),
        ("x,y\n1,2\n1,5,2,5\n", "row 3 has 4 cells, but the header has 2"),
        ('x,y,z\n1,2,a\n3,4,"b\n5,6,c\n', "row 3: a double quote"),
        ("x,Y,Y \n1,2,3\n", "'y' is ambiguous.*column 2.*column 3"),
        ("Title\nx,yy\n1,2\n", "no column 'y'. Its columns are 'x', 'yy'. Did you mean 'yy'"),
        ("x,y\n", "no rows"),
        ("\n\n", "is empty"),
        ("n,x,y\na,1,2\nb,2,3\nc,3,5\nTotal,,10\n", "row 5 is a total"),
        ("n,x,y\néèü,1,2\n".encode() + b"\xe9,2,3\n", "mostly UTF-8, but line 3"),
        ("x,y\n1,2\n".encode("utf-16")[:-1], "not valid utf-16"),
        (b"x,y\n1,2\n" * 5 + b"\0", "NUL byte in line 11"),
        (b"PK\x03\x04 cut short", "not a whole xlsx"),
        (b"PAR1\0 cut short", "not a whole Parquet"),
        (b"\xd0\xcf\x11\xe0", "Save it as plain .xlsx"),
    ],
)
def test_what_cannot_be_read_is_named(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content, ["x", "y"])


@pytest.mark.parametrize(("decimal", "value"), [(",", 1.234), (".", 1234)])
def test_a_declared_decimal_mark_settles_ambiguity(read, decimal, value):
    assert read("x\ty\n1\t1,234\n", ["y"], decimal=decimal)[1][0] == [value]


def test_an_exact_name_beats_one_in_another_case(read):
    np.testing.assert_array_equal(read("t,T\n1,2\n", ["T", "t"])[1], [[2], [1]])


def test_short_rows_draw_a_warning(read):
    with pytest.warns(MuyGPWarning, match="fewer cells than its header in row 3"):
        _, numbers = read(CLEAN.replace("-1.5,", "-1.5"))
    np.testing.assert_array_equal(numbers, EXPECTED)


@pytest.mark.parametrize("code", ["-9999", "-999.9", "9999", "-32768", "9.96921e+36"])
def test_an_undeclared_sentinel_draws_a_warning_whose_advice_works(read, code):
    content = f"x,y\n1,12.5\n2,{code}\n3,14\n"
    with pytest.warns(MuyGPWarning, match="row 3, column 'y'") as caught:
        assert read(content, ["y"])[1][0][1] == float(code)
    advised = str(caught[0].message).split("--missing ")[1].removesuffix(".")
    np.testing.assert_array_equal(read(content, ["y"], missing=[advised])[1][0], [12.5, np.nan, 14])


def test_nines_among_their_like_are_no_sentinel(read):
    assert read("y\n" + "\n".join(map(str, range(1000))), ["y"])[1][0][-1] == 999


def test_sentinels_match_by_value_or_by_word(read, tmp_path):
    assert np.isnan(read("y\n-9999.00\nCloud\n", ["y"], missing=["-9999", "cloud"])[1]).all()
    pq.write_table(pa.table({"y": pa.array([-999.9, 1, None], pa.float32())}), tmp_path / "t.parquet")
    np.testing.assert_array_equal(read(tmp_path / "t.parquet", ["y"], ["-999.9"])[1], [[np.nan, 1, np.nan]])


def test_a_workbook_with_a_title_a_cover_sheet_and_numbers_as_text(read, tmp_path):
    rows = [["Survey"], [], [None, "Site", " X", "Air Temp"], [None, "a", 0.5, "12.25"], []]
    rows += [[None, "b", -1.5, "#N/A"], [None, "007", 2000, -3]]
    table, numbers = read(workbook(tmp_path / "t.xlsx", Notes=[["Read me"]], Data=rows))
    np.testing.assert_array_equal(numbers, EXPECTED)
    assert table.row_numbers.tolist() == [4, 6, 7]
    assert as_text(table.columns[0]).to_pylist() == ["a", "b", "007"]


def test_two_sheets_that_fit_need_a_choice(read, tmp_path):
    path = workbook(tmp_path / "t.xlsx", May=[["y"], [1]], June=[["y"], [2]])
    with pytest.raises(InputError, match=r"'May', 'June'.*--sheet"):
        read(path, ["y"])
    assert read(path, ["y"], sheet="june")[1][0] == [2]


def test_an_uncomputed_formula_is_no_gap(read, tmp_path):
    with pytest.raises(InputError, match=r"row 3, column 'y'.*formula"):
        read(workbook(tmp_path / "t.xlsx", Data=[["x", "y"], [1, 2], [2, "=A3*2"]]), ["y"])


@pytest.mark.parametrize(
    ("limit", "message"), [("MAX_ROWS", "more than 2 rows"), ("MAX_COLUMNS", "limit is 2")]
)
def test_limits(read, monkeypatch, limit, message):
    monkeypatch.setattr(limits, limit, 2)
    with pytest.raises(InputError, match=message):
        read(CLEAN)


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1), st.sampled_from(".,"))
def test_numbers_survive_to_the_last_bit(tmp_path_factory, values, mark):
    path, text = tmp_path_factory.mktemp("bits") / "t.csv", io.StringIO()
    cells = [["a", repr(value).replace(".", mark)] for value in values]
    csv.writer(text, delimiter="," if mark == "." else ";").writerows([["x", "y"], *cells])
    path.write_text(text.getvalue())
    with warnings.catch_warnings(action="ignore"):
        assert read_numbers(read_table(path, ["y"]), [1], [], None)[0].tolist() == values
