"""Every experiment runs in its small form, and writes tables of finite figures."""

import json
import runpy
import sys
from pathlib import Path

import pytest
import torch

from tests.conftest import DATA
from tests.tables import check_table

FOLDER = Path(__file__).resolve().parent.parent / "experiments"
SCRIPTS = sorted(script for script in FOLDER.glob("*.py") if script.name != "common.py")


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.stem)
def test_quick_run(script, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(FOLDER)
    monkeypatch.setattr(sys, "argv", [str(script), "--quick", "--data", str(DATA), "--out", str(tmp_path)])
    try:
        with torch.random.fork_rng(devices=[]):
            runpy.run_path(str(script), run_name="__main__")
    except SystemExit as stop:
        if "is missing" not in str(stop):
            raise
        pytest.skip(str(stop))
    tables = sorted(tmp_path.glob("*.json"))
    assert tables
    for table in tables:
        check_table(table.stem, json.loads(table.read_text()))
