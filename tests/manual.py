"""Runs the manual's pages and the gallery's scripts. As a program, it redraws their pictures."""

import contextlib
import re
import runpy
import sys
import tempfile
from pathlib import Path
from types import ModuleType

import matplotlib.pyplot as plt
import torch

ROOT = Path(__file__).resolve().parent.parent
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
SCRIPTS = sorted(ROOT.glob("examples/*.py"))
ILLUSTRATED = [ROOT / "docs/tutorial.md", ROOT / "docs/kriging.md"]


def run(file):
    """Run a script, or a page's ``python`` blocks in order, in the current folder. Return their names."""
    module, text = ModuleType("example"), file.read_text()
    with (
        torch.random.fork_rng(devices=[]),
        plt.rc_context({"savefig.dpi": 90}),
        contextlib.ExitStack() as end,
    ):
        end.callback(plt.close, "all")
        torch.manual_seed(0)
        if file.suffix == ".py":
            return runpy.run_path(str(file))
        sys.modules["example"] = module
        end.callback(sys.modules.pop, "example")
        for block in BLOCK.finditer(text):
            lines_above = "\n" * text.count("\n", 0, block.start(1))
            exec(compile(lines_above + block[1], str(file), "exec"), vars(module))
    return vars(module)


if __name__ == "__main__":
    for file in [Path(name).resolve() for name in sys.argv[1:]] or [*ILLUSTRATED, *SCRIPTS]:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            run(file)
            for picture in Path().glob("*.png"):
                (ROOT / "docs/images" / picture.name).write_bytes(picture.read_bytes())
