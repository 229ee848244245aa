import csv
import datetime
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from openpyxl.xml.constants import SHARED_STRINGS, SHEET_MAIN_NS

from torch_muygps.errors import InputError
from torch_muygps.io import limits
from torch_muygps.io.tables import delimited
from torch_muygps.io.tables.formats import check_writable, read_table, write_table
from torch_muygps.io.tables.numbers import read_numbers

TEXT = 'zip,id,note,version,depth,y\n007,12345678901234567890,=1+1,1.10,2.5,1.50\n010,5,"#N/A",1.2,3,NA\n'


def convert(source, target):
    table = read_table(source, ["y"])
    read_numbers(table, [table.names.index("y")], [], None)
    check_writable(table, ["y_sd"], target)
    table.append("y_sd", np.append(0.25, np.full(len(table) - 1, np.nan)))
    write_table(table, target)
    return target


@pytest.fixture
def source(tmp_path):
    (tmp_path / "in.csv").write_text(TEXT)
    return tmp_path / "in.csv"


@given(st.lists(st.text(st.characters(codec="utf-8", exclude_characters="\0")), min_size=1, max_size=5))
@example(["a\rb", ' "c", d ', "e\r\nf", "# g"])
def test_any_text_passes_through_unchanged(tmp_path_factory, notes):
    folder = tmp_path_factory.mktemp("text")
    with open(folder / "in.csv", "w", encoding="utf-8", newline="") as file:
        csv.writer(file, quoting=csv.QUOTE_ALL).writerows(
            [["note", "y"], *([note, "1.50"] for note in notes)]
        )
    with open(convert(folder / "in.csv", folder / "out.tsv"), encoding="utf-8", newline="") as file:
        assert [row[:2] for row in csv.reader(file, delimiter="\t")][1:] == [[note, "1.50"] for note in notes]


def test_output_keeps_semicolons_and_decimal_commas(tmp_path):
    (tmp_path / "in.csv").write_bytes("Titel\r\nOrt;y\r\nKöln;1,5\r\nUlm;\r\n".encode("utf-16"))
    written = convert(tmp_path / "in.csv", tmp_path / "out.csv").read_bytes()
    assert written == "Ort;y;y_sd\nKöln;1,5;0,25\nUlm;;\n".encode("utf-8-sig")


def test_text_stays_text_in_a_workbook(source, tmp_path):
    _, first, second = openpyxl.load_workbook(convert(source, tmp_path / "out.xlsx")).active.iter_rows()
    assert [cell.value for cell in first] == ["007", "12345678901234567890", "=1+1", "1.10", 2.5, 1.5, 0.25]
    assert [cell.value for cell in second] == ["010", "5", "#N/A", "1.2", 3, None, None]
    assert first[2].data_type == second[2].data_type == "s"


def test_text_stays_text_in_parquet(source, tmp_path):
    first, _ = pq.read_table(convert(source, tmp_path / "out.parquet")).to_pylist()
    assert list(first.values()) == ["007", "12345678901234567890", "=1+1", "1.10", 2.5, 1.5, 0.25]


def test_parquet_types_pass_through(tmp_path):
    moment = datetime.datetime(2020, 5, 17, 12, tzinfo=datetime.UTC)
    columns = {"id": [2**62 + 1, None], "when": [moment, None], "tags": [["a"], []], "code": ["12", "13"]}
    original = pa.table({**columns, "y": pa.array([0.1, None], pa.float32())})
    source = tmp_path / "in.parquet"
    pq.write_table(original, source)
    assert pq.read_table(convert(source, tmp_path / "out.parquet")).drop(["y_sd"]).equals(original)
    assert convert(source, tmp_path / "out.csv").read_text().splitlines()[1].startswith(f"{2**62 + 1},2020")
    row = list(openpyxl.load_workbook(convert(source, tmp_path / "out.xlsx")).active.values)[1]
    assert row == (str(2**62 + 1), "2020-05-17 12:00:00+00:00", "['a']", "12", 0.1, 0.25)


def test_a_workbooks_types_and_formats_pass_through(tmp_path):
    book, source, day = openpyxl.Workbook(), tmp_path / "in.xlsx", datetime.datetime(2020, 5, 17)
    for row in (["zip", "day", "mixed", "y"], [501, day, "12", 1.5], [None, None, 3, None]):
        book.active.append(row)
    book.active["A2"].number_format = "00000"
    book.save(source)
    sheet = openpyxl.load_workbook(convert(source, tmp_path / "out.xlsx")).active
    assert list(sheet.values)[1:] == [(501, day, "12", 1.5, 0.25), (None, None, 3, None, None)]
    assert sheet["A2"].number_format == "00000"
    assert convert(source, tmp_path / "out.csv").read_text().splitlines()[1] == "00501,2020-05-17,12,1.5,0.25"
    first, _ = pq.read_table(convert(source, tmp_path / "out.parquet")).to_pylist()
    assert list(first.values()) == ["00501", day, "12", 1.5, 0.25]


@pytest.mark.parametrize(
    ("content", "name", "message"),
    [
        ("y,Y_SD\n1,2\n", "out.csv", "already has a column 'y_sd'"),
        ("y,a,a\n1,2,3\n", "out.parquet", "2 columns named 'a'"),
        (f"y,a\n1,b{chr(7) * 5000}\n", "out.xlsx", "row 2, column 'a'.*32,767"),
        (f"y,a\n1,{'b' * 200_000}\n", "out.xlsx", "32,767 characters"),
        ("y\n1\n2\n3\n", "out.xlsx", "A workbook holds 2 rows"),
    ],
    ids=range(5),
)
def test_what_a_format_would_lose_is_refused(source, tmp_path, monkeypatch, content, name, message):
    monkeypatch.setattr(limits, "MAX_WORKBOOK_ROWS", 2)
    source.write_text(content)
    with pytest.raises(InputError, match=message):
        convert(source, tmp_path / name)


def test_an_interrupted_write_leaves_the_earlier_file(source, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    (tmp_path / "out.csv").write_text("earlier")
    monkeypatch.setattr(delimited, "as_text", interrupt)
    with pytest.raises(KeyboardInterrupt):
        convert(source, tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text() == "earlier"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.csv", "out.csv"]


@pytest.mark.parametrize(
    ("text", "stored"),
    [
        ("a\uffff\x07", "a_xFFFF__x0007_"),
        ("a\r\nb", "a_x000D_\nb"),
        ("_x000D_x000D_", "_x005F_x000D_x005F_x000D_"),
        ("_x0041\x01", "_x005F_x0041_x0001_"),
        ("<a> & x005F_", "<a> & x005F_"),
    ],
)
def test_text_that_xml_forbids_or_escapes_survives_a_workbook(source, tmp_path, text, stored):
    source.write_bytes(f'"{text}",y\n"{text}",1\n'.encode())
    book = convert(source, tmp_path / "out.xlsx")
    assert [row[0] for row in openpyxl.load_workbook(book).active.values] == [stored, stored]
    table = read_table(book, ["y"])
    assert (table.names[0], table.columns[0]) == (text, [text])


def test_escapes_in_shared_strings_are_read(source, tmp_path):
    """Spreadsheets keep their text in a part of its own, which openpyxl does not write."""
    source.write_text("note,y\nhere,1\n")
    with zipfile.ZipFile(convert(source, tmp_path / "plain.xlsx")) as plain:
        parts = {name: plain.read(name).decode() for name in plain.namelist()}
    sheet, types = "xl/worksheets/sheet1.xml", "[Content_Types].xml"
    parts[sheet] = parts[sheet].replace('"inlineStr"><is><t>here</t></is>', '"s"><v>0</v>')
    part = f'<Override PartName="/xl/strings.xml" ContentType="{SHARED_STRINGS}"/>'
    parts[types] = parts[types].replace("</Types>", f"{part}</Types>")
    parts["xl/strings.xml"] = f'<sst xmlns="{SHEET_MAIN_NS}"><si><t>a_x000D_ _x005F_x000D_</t></si></sst>'
    with zipfile.ZipFile(tmp_path / "shared.xlsx", "w") as shared:
        for name, content in parts.items():
            shared.writestr(name, content)
    assert read_table(tmp_path / "shared.xlsx", ["y"]).columns[0] == ["a\r _x000D_"]


@pytest.mark.parametrize(
    ("index", "lines"),
    [
        (pd.RangeIndex(101, 105, 2, name="station"), ["y,station,y_sd", "1.5,101,0.25", "2.5,103,"]),
        (pd.Index(["a", "b"], name="station"), ["y,station,y_sd", "1.5,a,0.25", "2.5,b,"]),
        (pd.RangeIndex(2, name="y"), ["y,y_index,y_sd", "1.5,0,0.25", "2.5,1,"]),
        (pd.RangeIndex(2), ["y,y_sd", "1.5,0.25", "2.5,"]),
    ],
)
def test_a_parquet_files_named_index_is_kept(tmp_path, index, lines):
    source = tmp_path / "in.parquet"
    pd.DataFrame({"y": [1.5, 2.5]}, index).to_parquet(source)
    assert convert(source, tmp_path / "out.csv").read_text().splitlines() == lines
    written = pd.read_parquet(convert(source, tmp_path / "out.parquet"))
    pd.testing.assert_index_equal(written.index, index, exact=False)
    assert list(written) == ["y", "y_sd"]
