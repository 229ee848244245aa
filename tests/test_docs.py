"""Runs the manual's examples: each page's ``python`` blocks, in order, in one namespace."""

import re
import sys
from pathlib import Path
from types import ModuleType

import pytest
import torch

ROOT = Path(__file__).resolve().parent.parent
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if BLOCK.search(page.read_text())
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.filterwarnings("error::torch_muygps.errors.MuyGPWarning")
def test_examples_run_without_our_warnings(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module, text = ModuleType("example"), page.read_text()
    monkeypatch.setitem(sys.modules, "example", module)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        for block in BLOCK.finditer(text):
            lines_above = "\n" * text.count("\n", 0, block.start(1))
            exec(compile(lines_above + block[1], str(page), "exec"), vars(module))


def test_every_table_in_the_manual_has_been_filled():
    for page in ROOT.glob("docs/*.md"):
        for name, table in re.findall(r"<!-- table: (\S+) -->(.*?)<!-- end -->", page.read_text(), re.DOTALL):
            assert "|" in table, f"{page.name} lacks the table {name}"
            assert (ROOT / "experiments" / "results" / f"{name}.json").exists()
