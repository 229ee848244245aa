import ast
import os
import shutil
import subprocess
import sys
from pathlib import Path

import grimp

import torch_muygps
import torch_muygps.analysis

ROOT = Path(__file__).resolve().parent.parent
USE = """
import os, numpy as np
before = dict(os.environ)
import torch_muygps
from torch_muygps import *
x = np.linspace(0, 1, 40)
model = LocalMuyGP(x, np.sin(6 * x), engine="torch")
fit(model, seed=0)
assert abs(model.predict([0.5]).mean.item() - np.sin(3)) < 1e-2
assert not any("KEOPS" in name for name in set(os.environ) - set(before))
print(torch_muygps.__file__)
"""


def test_the_wheel_is_whole_and_works_silently_outside_the_checkout(tmp_path):
    source, target = tmp_path / "source", tmp_path / "target"
    shutil.copytree(
        ROOT / "torch_muygps", source / "torch_muygps", ignore=shutil.ignore_patterns("__pycache__")
    )
    for name in ("setup.cfg", "setup.py", "pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    install = [
        "install",
        "--quiet",
        "--no-index",
        "--no-deps",
        "--no-build-isolation",
        "--target",
        target,
        source,
    ]
    subprocess.run([sys.executable, "-m", "pip", *install], check=True)
    shipped, written = (
        {path.relative_to(top) for path in top.glob("torch_muygps/**/*.py")} for top in (target, ROOT)
    )
    assert shipped == written
    environment = os.environ | {"PYTHONPATH": str(target)}
    run = subprocess.run(
        [sys.executable, "-c", USE], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert run.stdout.strip() == str(target / "torch_muygps" / "__init__.py"), run.stderr


def test_no_module_imports_a_package_that_contains_it():
    """A package's ``__init__`` re-exports its members, so that is a circle, but import-linter allows it."""
    graph = grimp.build_graph("torch_muygps", cache_dir=None)
    upward = [
        (module, imported)
        for module in graph.modules
        for imported in graph.find_modules_directly_imported_by(module)
        if module.startswith(f"{imported}.")
    ]
    assert len(graph.modules) > 100 and upward == []


def test_every_public_name_is_in_the_reference():
    reference = (ROOT / "docs" / "api.md").read_text()
    for name in torch_muygps.__all__:
        assert f"::: {getattr(torch_muygps, name).__module__}.{name}\n" in reference


def test_type_checkers_see_the_names_that_load_on_first_use():
    for package in (torch_muygps, torch_muygps.analysis):
        (branch,) = (n for n in ast.parse(Path(package.__file__).read_text()).body if isinstance(n, ast.If))
        assert sorted(alias.asname for node in branch.body for alias in node.names) == package.__all__
