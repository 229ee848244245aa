"""Families and detection limits, on the command line and in ``xarray.fill``."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.special import ndtr

from torch_muygps import load
from torch_muygps.cli import assessment, main
from torch_muygps.cli.options import parse_options
from torch_muygps.cli.sources import read_data
from torch_muygps.errors import InputError
from torch_muygps.xarray import fill

RNG = np.random.default_rng(0)
EAST, NORTH = (part.ravel() for part in np.meshgrid(np.arange(20.0), np.arange(20.0)))
FIELD, HOOKS, IS_GAP = np.sin(EAST / 3) + np.cos(NORTH / 4), RNG.integers(1, 30, 400), np.arange(400) % 7 == 3
CATCH = RNG.poisson(HOOKS * np.exp(FIELD))
AMOUNT = np.exp(FIELD + 0.1 * RNG.normal(size=400))
COLUMNS = "--inputs x y --target"


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    written = [f"<{0.8}" if value < 0.8 else f"{value:.3f}" for value in AMOUNT]
    table = {"x": EAST, "y": NORTH, "n": np.where(IS_GAP, np.nan, CATCH), "hooks": HOOKS, "half": EAST // 10}
    pd.DataFrame(table | {"hg": written, "at_most": AMOUNT.clip(0.8).round(3), "low": AMOUNT < 0.8}).to_csv(
        "t.csv"
    )

    def command(words, status=0):
        code, said = main(words.split()), capsys.readouterr()
        assert code == status, said.err
        return said.out + said.err

    return command


def grid(values):
    return xr.DataArray(
        np.reshape(values, (20, 20)), {"y": np.arange(20.0), "x": np.arange(20.0)}, ("y", "x")
    )


def test_counts_are_filled_and_added_up(run):
    options = "--family poisson --exposure hooks --exceed 1 --totals sums.csv --regions half"
    run(f"fill t.csv {COLUMNS} n {options} --out o.csv")
    gaps, sums = pd.read_csv("o.csv")[IS_GAP], pd.read_csv("sums.csv")
    assert np.abs(np.log(gaps.n_rate_mean) - FIELD[IS_GAP]).mean() < 0.12
    np.testing.assert_allclose(gaps.n_mean, gaps.n_rate_mean * gaps.hooks, rtol=1e-4)
    assert np.mean((gaps.n_rate_above_1 > 0.5) == (FIELD[IS_GAP] > 0)) > 0.9
    assert (abs(sums.total - np.bincount(EAST.astype(int) // 10, CATCH)) < 3 * sums.total_sd).all()


def test_a_saved_model_knows_its_family(run):
    run(f"fit t.csv {COLUMNS} n --family poisson --exposure hooks --out m.pt")
    run("predict m.pt t.csv --out o.csv")
    expected = load("m.pt").predict(np.c_[EAST, NORTH], exposure=HOOKS).mean.numpy()
    np.testing.assert_allclose(pd.read_csv("o.csv").n_mean, expected, rtol=1e-4)
    pd.read_csv("t.csv")[["x", "y"]].to_csv("bare.csv")
    assert "for exposure 1" in run("predict m.pt bare.csv --out bare_out.csv")
    run("predict m.pt --grid 20 --out o.nc")
    with xr.open_dataset("o.nc") as result:
        np.testing.assert_allclose(result.n_rate_mean, grid(expected / HOOKS), rtol=1e-4)
    run("simulate m.pt t.csv --draws 2 --out draws.csv")
    assert (pd.read_csv("draws.csv").n_draw2 % 1 == 0).all()
    assert "goes with the family 'binomial'" in run("predict m.pt t.csv --trials hooks", 1)
    assert "Scores at" in run(f"validate t.csv {COLUMNS} n --family poisson --exposure hooks --holdout 0.3")


def test_a_picture_shows_the_data_and_the_map_as_rates(run, monkeypatch):
    drawn, draw = [], assessment.draw_picture
    monkeypatch.setattr(assessment, "draw_picture", lambda *parts: drawn.append(parts) or draw(*parts))
    run(f"fill t.csv {COLUMNS} n --family poisson --exposure hooks --out o.csv --plot map.png")
    roles, data, _, prediction, _ = drawn[0]
    assert roles.target == "rate of n"
    np.testing.assert_allclose(data.values, (CATCH / HOOKS)[~IS_GAP])
    np.testing.assert_allclose(prediction.mean, pd.read_csv("o.csv").n_rate_mean[IS_GAP])


def test_detection_limits_are_read_on_request(run):
    assert "--censored reads" in run(f"fill t.csv {COLUMNS} hg", 1)
    run(f"fill t.csv {COLUMNS} hg --censored --log --neighbors 20 --out a.parquet")
    found, below = pd.read_parquet("a.parquet"), AMOUNT < 0.8
    assert (found.hg[below] == "<0.8").all() and found.hg_sd.notna().tolist() == below.tolist()
    assert np.abs(found.hg_mean - AMOUNT)[below].mean() < np.abs(0.4 - AMOUNT)[below].mean()
    places = read_data(parse_options(f"fill t.csv {COLUMNS} at_most --censored-where low".split()))[1]
    assert places.censored.tolist() == below.tolist()


@pytest.mark.parametrize(
    ("options", "status", "message"),
    [
        ("at_most --family poisson", 1, "rows 2, 3, 4.*not a whole number"),
        ("n --family binomial --trials hooks", 1, "rows .*above the number of trials"),
        ("n --family poisson --exposure half", 1, "rows 2, 3.*exposure is zero or negative"),
        ("hooks --family poisson --exposure n", 1, "rows 5, 12.*no exposure"),
        ("n hooks --family poisson", 2, "--family cannot go with several targets"),
        ("n --exposure hooks", 1, "exposure goes with the family"),
        ("n --family poisson --log", 2, "--log cannot go with --family"),
        (
            "n --family poisson --scheduler threads",
            1,
            "--family cannot go with a raster that is filled in chunks",
        ),
    ],
)
def test_mistakes_are_named(run, options, status, message):
    assert pd.Series([run(f"fill t.csv {COLUMNS} {options}", status)]).str.contains(message).all()


def test_an_array_of_successes_is_filled():
    found = np.where(IS_GAP, np.nan, np.random.default_rng(1).binomial(HOOKS, ndtr(FIELD)))
    data = grid(found).assign_coords(tested=grid(HOOKS))
    result = fill(data.chunk(), family="binomial", trials="tested", exceed=0.5, regions=True)
    assert abs(result.rate_mean - grid(ndtr(FIELD))).mean() < 0.04
    assert (result.upper <= grid(HOOKS)).sum() == IS_GAP.sum()
    assert abs(result.total - result["mean"].sum()) < 0.3 * result.total_sd
    mapped = fill(data, grid(FIELD)[::2], family="binomial", trials=grid(HOOKS))
    np.testing.assert_allclose(mapped["mean"], mapped.rate_mean)
    with pytest.raises(InputError, match=r"the cell at .*above the number of trials"):
        fill(data, family="binomial")


def test_censored_cells_are_predicted():
    below = grid(FIELD < -0.5)[::2, ::2]
    result = fill(grid(np.log(AMOUNT))[::2, ::2].where(~below, -0.5), censored=below, nn_count=15)
    assert (result.sd.notnull() == below).all() and result["mean"].where(below).mean() < -0.8
