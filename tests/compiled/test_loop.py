import importlib.util
import sys
import threading

import pytest
import torch

from torch_muygps.compiled.threads import map_slices
from torch_muygps.errors import BackendUnavailableError

SOURCE = """
from numba import types
from torch_muygps.compiled.loop import loop
from torch_muygps.trial_part import step

@loop(types.float64)
def stepped(x):
    return step(x)
"""
PART = """
from torch_muygps.compiled.loop import inlined

@inlined
def step(x):
    return x + {}
"""


@pytest.fixture
def new_loop(tmp_path, monkeypatch):
    """Import a small loop anew, as another process would."""
    monkeypatch.setattr("numba.config.CACHE_DIR", "")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def load(step=1):
        for name, text in (("trial_part", PART.format(step)), ("trial", SOURCE)):
            path = tmp_path / f"{name}.py"
            if not path.exists() or path.read_text() != text:
                path.write_text(text)
            spec = importlib.util.spec_from_file_location(f"torch_muygps.{name}", path)
            monkeypatch.setitem(sys.modules, spec.name, module := importlib.util.module_from_spec(spec))
            spec.loader.exec_module(module)
        return module.stepped

    return load


def test_the_disk_cache_follows_changes_in_other_files(new_loop):
    first = new_loop()
    assert not first.is_ready()
    assert first(1.0) == 2
    again = new_loop()
    assert again.is_ready()
    assert again(1.0) == 2
    assert again._compiled.stats.cache_hits
    changed = new_loop(step=5)
    assert not changed.is_ready()
    assert changed(1.0) == 6


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("kept", [0, 40])
def test_a_damaged_cache_is_discarded(new_loop, tmp_path, suffix, kept):
    new_loop()(1.0)
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(file.read_bytes()[:kept])
    assert new_loop()(1.0) == 2
    assert not file.exists()


@pytest.mark.skipif(sys.platform != "linux", reason="the user's cache folder is found otherwise")
def test_with_nowhere_to_write(new_loop, tmp_path, monkeypatch):
    (tmp_path / "__pycache__").touch()  # A file in a folder's place stops the superuser too.
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "__pycache__"))
    stepped = new_loop()
    assert stepped(1.0) == 2
    assert stepped.is_ready()
    assert not new_loop().is_ready()


def test_with_the_compiler_switched_off(new_loop, monkeypatch):
    monkeypatch.setattr("numba.config.DISABLE_JIT", True)
    assert not new_loop().is_ready()
    with pytest.raises(BackendUnavailableError, match="NUMBA_DISABLE_JIT"):
        new_loop()(1.0)


@pytest.mark.parametrize("failure", [ValueError, KeyboardInterrupt])
def test_threads_keep_order_pass_on_failures_and_end(monkeypatch, failure):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    before = threading.active_count()
    assert map_slices(lambda rows: rows.start, 1000, 7) == list(range(0, 1000, 7))

    def task(rows):
        if rows.start == 70:
            raise failure

    with pytest.raises(failure):
        map_slices(task, 1000, 7)
    assert threading.active_count() == before
