import errno
import os
import subprocess
import sys

import pytest

pytest.importorskip("resource")

# A limit on file size fails a write as a full disk does. The command only writes, to spare a fit.
PROGRAM = """
import resource, sys
import numpy as np
from torch_muygps.cli import commands, main
from torch_muygps.io.tables.formats import write_table
from torch_muygps.io.tables.table import Table

def write(options, stdout):
    values = np.random.default_rng(0).random(int(options.target))
    if options.out and options.out.suffix in (".nc", ".tif"):
        from torch_muygps.filling.results import Added
        from torch_muygps.cli.raster_places import Roles, grid_places
        roles = Roles("t", ["x", "y"])
        grid = grid_places([np.arange(len(values) / 50), np.arange(50.0)], roles, roles, options)
        resource.setrlimit(resource.RLIMIT_FSIZE, (20000, usual[1]))
        return grid.write([Added("t_mean", "mean", values)], stdout)
    table = Table("t", [], [], np.arange(len(values)))
    table.append("y", values)
    if options.command == "fit":
        from torch_muygps import LocalMuyGP, save
        model = LocalMuyGP(values[:, None], values)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, usual[1]))
    save(model, options.out) if options.command == "fit" else write_table(table, options.out or stdout.buffer)

commands.COMMANDS.update(fill=write, fit=write)
usual = resource.getrlimit(resource.RLIMIT_FSIZE)
try:
    sys.exit(main(sys.argv[1:]))
finally:
    if "torch" in sys.modules:  # KeOps rewrites its cache at exit, and the limit would cut that short.
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
"""


@pytest.mark.parametrize(
    ("name", "rows"),
    [
        *((f"out.{suffix}", 5000) for suffix in ("csv", "parquet", "xlsx", "pt", "nc", "tif")),
        *(("out.xlsx", rows) for rows in (1, 60)),
        *(("standard output", rows) for rows in (150, 5000)),
    ],
)
def test_a_full_disk_gets_one_line_and_leaves_the_earlier_file(tmp_path, name, rows):
    (tmp_path / name).write_text("earlier")
    words = ["fit" if name == "out.pt" else "fill", "-", "--target", str(rows), "--inputs", "x"]
    words += [] if name == "standard output" else ["--out", str(tmp_path / name)]
    with open(tmp_path / "printed", "wb") as stdout:
        run = subprocess.run(
            [sys.executable, "-B", "-c", PROGRAM, *words], stdout=stdout, stderr=subprocess.PIPE, text=True
        )
    assert run.returncode == 1
    assert run.stderr.count("\n") == 1, run.stderr
    assert f"{name}: " in run.stderr
    assert ("disk full" if name == "out.nc" else os.strerror(errno.EFBIG)) in run.stderr
    assert (tmp_path / name).read_text() == "earlier"
    assert {path.name for path in tmp_path.iterdir()} == {name, "printed"}
