from pathlib import Path

import pytest

from torch_muygps import fit
from torch_muygps.cli import main
from torch_muygps.filling import modelling
from torch_muygps.io.tables.formats import read_table
from torch_muygps.io.tables.header import find_column
from torch_muygps.io.tables.numbers import read_numbers


@pytest.fixture
def read(tmp_path):
    def run(content, names=("x", "air temp"), missing=(), decimal=None, **options):
        path = content
        if not isinstance(content, Path):
            path = tmp_path / "t.csv"
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        table = read_table(path, names, missing=missing, **options)
        indices = [find_column(table.source, table.names, name) for name in names]
        return table, read_numbers(table, indices, missing, decimal)

    return run


def smooth_fit(model, **options):
    """The fields of ``maps`` are smooth and have no noise, so a search for that can be spared."""
    model.set_hyperparameters(nu=2.5, nugget=1e-8, lengthscale=5 * model.hyperparameters()["lengthscale"])
    params = [name for name in model.hyperparameters() if name in ("scale", "mean", "coefficients")]
    return fit(model, method="lbfgs", params=params, **options)


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs a command in an empty folder, with a quick fit, and returns what it said."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(modelling, "fit", smooth_fit)

    def run(words, status=0):
        code, said = main(f"{words} --neighbors 20".split()), capsys.readouterr().err
        assert code == status, said
        return said

    return run
