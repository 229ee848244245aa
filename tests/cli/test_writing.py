import csv
import datetime

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from torch_muygps.cli import limits
from torch_muygps.cli.tables import delimited
from torch_muygps.cli.tables.formats import check_writable, read_table, write_table
from torch_muygps.cli.tables.numbers import read_numbers
from torch_muygps.errors import InputError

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
        ("y,a\n1,\x07\n", "out.xlsx", "row 2, column 'a'.*control"),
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
