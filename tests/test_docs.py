"""Runs the manual's examples: each page's ``python`` blocks, in order, in one namespace.

Its tables must be the experiments' published results.
"""

import json
import math
import re

import pytest

from experiments.common import as_markdown
from tests.manual import BLOCK, ROOT, run
from tests.tables import NOT_FINITE, check_table

TABLE = re.compile(r"<!-- table: (\S+) -->(.*?)<!-- end -->", re.DOTALL)
RESULTS = ROOT / "experiments" / "results"
MANUAL = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
PAGES = [page for page in MANUAL if BLOCK.search(page.read_text())]
TABLES = [table for page in MANUAL for table in TABLE.findall(page.read_text())]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.filterwarnings("error::torch_muygps.errors.MuyGPWarning")
def test_examples_run_without_our_warnings(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run(page)


def test_every_table_in_the_manual_is_a_published_one_and_is_shown_once():
    names = [name for name, _ in TABLES]
    assert set(names) <= {file.stem for file in RESULTS.glob("*.json")} and len(set(names)) == len(names)


def test_every_published_table_is_finite():
    """The manual leaves the detailed ones out."""
    for file in RESULTS.glob("*.json"):
        check_table(file.stem, json.loads(file.read_text()))


def test_every_picture_is_shown():
    text = "".join(page.read_text() for page in [*MANUAL, *ROOT.glob("docs/gallery/*.md")])
    assert [file.name for file in ROOT.glob("docs/images/*") if f"images/{file.name}" not in text] == []


@pytest.mark.parametrize(("name", "table"), TABLES, ids=[name for name, _ in TABLES])
def test_a_table_in_the_manual_matches_its_results(name, table):
    rows = json.loads((RESULTS / f"{name}.json").read_text())
    assert table.strip() == as_markdown(rows).strip()


@pytest.mark.parametrize("page", MANUAL, ids=lambda page: page.name)
def test_no_table_in_the_manual_has_a_figure_that_is_not_finite(page):
    """This takes in the tables written by hand. A cell with other words is prose, which may mention NaN."""
    for line in re.findall(r"^\|.*", page.read_text(), re.MULTILINE):
        for cell in filter(NOT_FINITE.search, line.split("|")):
            assert re.search("[A-Za-z]{3}", NOT_FINITE.sub("", cell)), line


@pytest.mark.parametrize("value", [math.nan, -math.inf, [1.0, math.inf], "nan ± nan", "3 (inf%)", "NaN"])
def test_a_figure_that_is_not_finite_is_refused(value):
    fine = {"method": "infill, by Banan", "score": "1.5 ± 0.2", "published": None}
    check_table("scores", [fine])
    with pytest.raises(AssertionError, match="under 'score'"):
        check_table("scores", [fine, fine | {"score": value}])
