"""Every experiment runs in its small form, and writes its tables."""

import json
import runpy
import sys
from pathlib import Path

import pytest
import torch

from tests.conftest import DATA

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
    tables = [json.loads(table.read_text()) for table in tmp_path.glob("*.json")]
    assert tables
    assert all(tables)
