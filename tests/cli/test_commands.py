import io
import os
import signal
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import psutil
import pytest
from matplotlib.image import imread
from scipy.stats import norm

from torch_muygps import LocalMuyGP, cross_validate, datasets, fit, load, save, scores
from torch_muygps.analysis import validation
from torch_muygps.cli import main
from torch_muygps.filling import modelling
from torch_muygps.io.tables import delimited

COLUMNS = "--target t --inputs x y"


@pytest.fixture(autouse=True)
def survey(tmp_path, monkeypatch):
    """A noisy field on a grid, with a round gap, as survey.csv."""
    monkeypatch.chdir(tmp_path)
    generator = np.random.default_rng(0)
    x, y = (axis.ravel() for axis in np.meshgrid(np.arange(20.0), np.arange(15.0)))
    truth = np.sin(x / 3) + np.cos(y / 2) + 0.05 * generator.standard_normal(len(x))
    table = pd.DataFrame({"id": [f"{row:05d}" for row in range(len(x))], "x": x, "y": y, "truth": truth})
    table["t"] = table.truth.where(np.hypot(x - 8, y - 7) > 3)
    table["c"], table["sd"] = generator.standard_normal(len(x)), generator.uniform(0.04, 0.06, len(x))
    table.to_csv("survey.csv", index=False)
    return table


@pytest.fixture
def quick_fit(monkeypatch):
    """Spare tests of the plumbing the default method's search."""
    for module in (modelling, validation):
        monkeypatch.setattr(module, "fit", lambda model, **options: fit(model, method="lbfgs", **options))


@pytest.fixture
def run(capsys):
    def command(words, status=0, neighbors="--neighbors 12"):
        code = main(f"{words} {neighbors}".split())
        captured = capsys.readouterr()
        assert code == status, captured.err
        return captured

    return command


def parsed(text):
    return pd.read_csv(io.StringIO(text), dtype={"id": str})


def printed_scores(text):
    return {line.split()[0].lower(): float(line.split()[1]) for line in text.splitlines()[1:6]}


def has_four_panels(path):
    grey = imread(path)[..., :3].mean(-1)
    return all(part.std() > 0.05 for half in np.array_split(grey, 2) for part in np.array_split(half, 2, 1))


def test_fill_gives_the_librarys_numbers_and_keeps_the_table(run, survey, tmp_path):
    output, progress = run(f"fill survey.csv {COLUMNS} --level 0.8 --seed 3 --plot map.png")
    assert [line.rsplit(",", 4)[0] for line in output.splitlines()] == (
        tmp_path / "survey.csv"
    ).read_text().splitlines()
    assert "Fitting 271 rows, for 29 gaps" in progress
    assert has_four_panels("map.png")

    filled, gap = parsed(output), survey.t.isna()
    model = LocalMuyGP(survey.loc[~gap, ["x", "y"]], survey.t[~gap], nn_count=12)
    fit(model, predict_at=survey.loc[gap, ["x", "y"]], seed=3)
    expected = model.predict(survey.loc[gap, ["x", "y"]])
    np.testing.assert_allclose(filled.t_mean[gap], expected.mean, rtol=1e-9)
    np.testing.assert_allclose(filled.t_sd[gap], expected.stddev, rtol=1e-9)
    interval = norm.interval(0.8, expected.mean, expected.stddev)
    np.testing.assert_allclose(filled.loc[gap, ["t_lower", "t_upper"]].T, interval, rtol=1e-9)
    assert (filled.t_mean - survey.truth)[gap].abs().mean() < 0.5 * survey.truth.std()
    np.testing.assert_allclose(filled.t_mean[~gap], survey.t[~gap], rtol=1e-12)
    assert filled.t_sd[~gap].isna().all()


def test_the_fit_chooses_the_neighbours_and_names_outliers_by_the_tables_rows(run, survey):
    survey.loc[250, "t"] = 40
    survey.to_csv("survey.csv", index=False)
    errors = run(f"fit survey.csv {COLUMNS} --out m.pt", neighbors="").err
    model, predicted = load("m.pt"), parsed(run("predict m.pt survey.csv", neighbors="").out)
    assert (
        model.choice.is_open
        and f" {min(model.nn_count, 271)} rows" in errors.split("Chose to predict from")[1]
    )
    np.testing.assert_allclose(predicted.t_mean, model.predict(survey[["x", "y"]]).mean, rtol=1e-9)
    for text in (errors, run(f"validate survey.csv {COLUMNS} --design kfold --folds 2").err):
        assert text.count("grossly") == 1 and "in row 252." in text


@pytest.mark.usefixtures("quick_fit")
class TestWithAQuickFit:
    def test_exact_values_that_differ_at_one_site_are_named_by_the_tables_rows(self, run, survey):
        survey.loc[299, ["x", "y"]] = survey.loc[250, ["x", "y"]]
        survey.assign(sd=0).to_csv("survey.csv", index=False)
        errors = run(f"fill survey.csv {COLUMNS} --noise-sd sd").err
        assert errors.count("at one site") == 1 and "in rows 252, 301. Their mean is used" in errors

    def test_groups_reach_the_fit_the_prediction_and_the_model_file(self, run, survey):
        track = survey.y.astype(int).astype(str).replace({"6": "north", "7": None})
        survey = survey.assign(track=track, t=survey.t + survey.y % 2)
        survey.to_csv("survey.csv", index=False)
        gap, sites = survey.t.isna(), survey[["x", "y"]]
        model = LocalMuyGP(sites[~gap], survey.t[~gap], groups=track[~gap], nn_count=12)
        fit(model, method="lbfgs", predict_at=sites[gap], predict_groups=track[gap], seed=0)
        expected = model.predict(sites[gap], groups=track[gap]).mean
        filled = parsed(run(f"fill survey.csv {COLUMNS} --groups track --plot map.png").out)
        np.testing.assert_allclose(filled.t_mean[gap], expected, rtol=1e-6)

        run(f"fit survey.csv {COLUMNS} --groups track --out m.pt")
        survey.assign(track=track.replace({"5": "5.0", None: "new"}))[gap].to_csv("points.csv", index=False)
        np.testing.assert_allclose(parsed(run("predict m.pt points.csv").out).t_mean, expected, rtol=1e-6)
        sites[gap].to_csv("points.csv", index=False)
        output, errors = run("predict m.pt points.csv")
        np.testing.assert_allclose(parsed(output).t_mean, model.predict(sites[gap]).mean, rtol=1e-6)
        assert "taken as of a new group" in errors
        assert "has no column" in run("predict m.pt points.csv --groups track", status=1).err
        assert (
            "whole groups" in run(f"validate survey.csv {COLUMNS} --groups y --design groups --folds 2").out
        )

    def test_validate_prints_what_cross_validate_returns(self, run, survey):
        gap, sites = survey.t.isna(), survey[["x", "y"]]
        model = LocalMuyGP(sites[~gap], survey.t[~gap], nn_count=12)
        result = cross_validate(model, design="blocks", predict_at=sites[gap], folds=2, seed=0)
        output = run(f"validate survey.csv {COLUMNS} --design blocks --folds 2 --plot map.png").out
        assert printed_scores(output) == pytest.approx(result.scores, rel=1e-3)
        assert output.startswith("Scores at 271 points hidden in blocks") and has_four_panels("map.png")
        assert "--folds 999 needs" in run(f"validate survey.csv {COLUMNS} --folds 999", status=1).err

    def test_limits_quantiles_and_the_chance_of_exceeding(self, run, survey):
        survey.assign(t=survey.t.clip(lower=0)).to_csv("survey.csv", index=False)
        filled = parsed(
            run(f"fill survey.csv {COLUMNS} --limits 0 inf --quantiles 0.025 0.9 --exceed 0.1").out
        )
        gap, known = filled[survey.t.isna()], filled[survey.t.notna()]
        assert gap.t_lower.min() == 0 and gap.t_mean.min() >= 0
        np.testing.assert_allclose(gap["t_q2.5"], gap.t_lower, atol=1e-12)
        assert ((gap["t_above_0.1"] > 0.1) == (gap.t_q90 > 0.1)).all() and gap["t_above_0.1"].nunique() > 9
        assert (known["t_above_0.1"] == (known.t > 0.1)).all() and known.t_q90.isna().all()
        assert "outside --limits 0 1" in run(f"fill survey.csv {COLUMNS} --limits 0 1", status=1).err
        assert "has no logarithm" in run(f"fill survey.csv {COLUMNS} --log", status=1).err

    def test_a_log_scale_goes_through_a_model_file(self, run, survey):
        plain = parsed(run(f"fill survey.csv {COLUMNS}").out)
        survey.assign(t=np.exp(survey.t)).to_csv("survey.csv", index=False)
        run(f"fit survey.csv {COLUMNS} --log --out m.pt")
        gap, predicted = survey.t.isna(), parsed(run("predict m.pt survey.csv --plot map.png").out)
        assert (np.log(predicted.t_upper) - plain.t_upper)[gap].abs().median() < 0.01  # Ties break otherwise.
        assert "fitted on every row" in run("validate survey.csv --model m.pt", status=1).err

    def test_fit_then_predict_equals_fill(self, run, survey):
        extras = "--lonlat --covariates c --noise-sd sd"
        filled = parsed(run(f"fill survey.csv {COLUMNS} {extras}").out)
        assert "lengthscale" in run(f"fit survey.csv {COLUMNS} {extras} --out m.pt --plot fit.png").out
        assert run("predict m.pt survey.csv --out p.parquet --quiet") == ("", "")
        gap, predicted = survey.t.isna(), pd.read_parquet("p.parquet")
        np.testing.assert_allclose(predicted.loc[gap, "t_mean":], filled.loc[gap, "t_mean":], rtol=1e-9)
        model = load("m.pt")
        assert model.coordinates == "lonlat"
        np.testing.assert_allclose(model.likelihood.noise.detach(), survey.sd[~gap] ** 2, rtol=1e-6)
        np.testing.assert_array_equal(model.covariates[:, 0], survey.c[~gap])
        assert "no values for c." in run("predict m.pt --grid 5", status=1).err

    def test_odd_input_and_a_noisy_library_leave_standard_output_clean(self, run, survey, monkeypatch):
        survey.loc[0, "x"] = np.nan
        text = survey.fillna({"t": -1e30}).to_csv(index=False)
        monkeypatch.setattr(sys, "stdin", SimpleNamespace(buffer=io.BytesIO(text.encode())))
        quick = modelling.fit
        monkeypatch.setattr(modelling, "fit", lambda m, **k: sys.stdout.write("compiling") and quick(m, **k))
        output, errors = run(f"fill - {COLUMNS} --missing -1e30")
        assert parsed(output).t_sd.notna().equals(survey.t.isna())
        assert "warning: standard input: column 'x' has no value in row 2" in errors

    def test_a_table_without_gaps_draws_a_warning(self, run):
        assert "has no gaps" in run("fill survey.csv --target truth --inputs x y --plot map.png").err

    def test_a_constant_target_draws_a_warning(self, run, survey):
        survey.assign(t=survey.t * 0 + 5).to_csv("flat.csv", index=False)
        output, errors = run(f"fill flat.csv {COLUMNS}")
        np.testing.assert_allclose(parsed(output).t_mean, 5)
        assert "error bars are arbitrary" in errors

    @pytest.mark.parametrize("inputs", ["x", "x y c"])
    def test_pictures_in_other_dimensions(self, run, inputs):
        run(f"fit survey.csv --target truth --inputs {inputs} --out m.pt --plot map.png")
        assert has_four_panels("map.png")

    def test_validate_against_a_truth_column_scores_the_fill(self, run, survey):
        filled = parsed(run(f"fill survey.csv {COLUMNS}").out)[survey.t.isna()]
        output = run(f"validate survey.csv {COLUMNS} --truth truth --level 0.5").out
        expected = scores(filled.truth, filled.t_mean, filled.t_sd**2, level=0.5)
        assert printed_scores(output) == pytest.approx(expected, rel=1e-3)
        assert "50% coverage" in output and "baseline" in output

    @pytest.mark.parametrize(
        ("option", "origin"), [("--folds 2", "shape of the gaps"), ("--holdout 0.3", "81 points")]
    )
    def test_validate_never_fits_on_what_it_scores(self, run, survey, option, origin):
        survey.assign(t=survey.c.where(survey.t.notna())).to_csv("noise.csv", index=False)
        output = run(f"validate noise.csv {COLUMNS} {option}").out
        assert origin in output
        assert printed_scores(output)["rmse"] > 0.7

    def test_demo(self, run, monkeypatch):
        whole = datasets.elevation_with_gaps()
        corner = whole.test_X[len(whole.test_X) // 2]
        train, test = ((sites - corner).abs().amax(1) < 0.012 for sites in (whole.train_X, whole.test_X))
        part = datasets.GapData(
            whole.train_X[train], whole.train_Y[train], whole.test_X[test], whole.test_Y[test]
        )
        monkeypatch.setattr(datasets, "elevation_with_gaps", lambda seed: part)
        assert (
            printed_scores(run("demo").out)["rmse"]
            < (part.test_Y - part.train_Y.mean()).square().mean().sqrt()
        )
        assert has_four_panels("demo.png")


class TestWithAModelFromPython:
    @pytest.fixture(autouse=True)
    def model(self, survey):
        known = survey.dropna()
        model = LocalMuyGP(known[["x", "y"]], known.t, nn_count=12)
        save(model, "m.pt")
        return model

    def test_grid(self, run, model):
        grid = parsed(run("predict m.pt --grid 3 2 --bounds -1 1 4 5").out)
        assert grid[["x1", "x2"]].to_numpy().tolist() == [[x, y] for y in (4, 5) for x in (-1, 0, 1)]
        np.testing.assert_allclose(grid.y_mean, model.predict(grid[["x1", "x2"]]).mean, rtol=1e-9)
        spanning = parsed(run(f"predict m.pt --grid 2 {COLUMNS}").out)
        assert spanning[["x", "y"]].to_numpy().tolist() == [[0, 0], [19, 0], [0, 14], [19, 14]]

    @pytest.mark.parametrize(
        ("command", "cause"),
        [
            ("predict m.pt --grid 2 2 2", "one for each input"),
            ("predict m.pt --grid 20000", "past the limit"),
            ("predict m.pt --grid 2 --bounds 0 1", "needs 4 numbers"),
            ("predict m.pt --grid 2 --bounds 1 0 0 1", "low end comes first"),
            ("predict m.pt survey.csv --inputs x", "the model has 2"),
            ("predict m.pt survey.csv --noise-sd sd", "without a noise column"),
            ("predict m.pt survey.csv --groups id", "without groups"),
            ("predict survey.csv m.pt", "survey.csv"),
            (f"validate survey.csv --model m.pt {COLUMNS}", "fitted on every row"),
        ],
    )
    def test_mistakes(self, run, command, cause):
        (line,) = run(command, status=1).err.splitlines()
        assert cause in line

    def test_labels_that_were_numbers_in_python(self, run, survey):
        sites = survey[["x", "y"]]
        model = LocalMuyGP(sites, survey.truth + survey.y % 2, groups=survey.y.astype(int), nn_count=9)
        save(model, "m.pt")
        predicted = parsed(run(f"predict m.pt survey.csv {COLUMNS} --groups y", neighbors="").out)
        np.testing.assert_allclose(predicted.t_mean, model.predict(sites, groups=survey.y).mean, rtol=1e-9)

    def test_totals_where_nothing_was_measured(self, run, model):
        grid = parsed(run("predict m.pt --grid 4 --totals totals.csv").out)
        (row,) = pd.read_csv("totals.csv").itertuples()
        assert row.size == row.size_predicted == 16 and row.total_sd > 0
        assert row.total == pytest.approx(grid.y_mean.sum())

    def test_a_grid_takes_the_short_way_across_the_date_line(self, run):
        save(LocalMuyGP([[178, 0], [179, 1], [-178, 2]], [1, 2, 3], coordinates="lonlat"), "m.pt")
        assert parsed(run("predict m.pt --grid 3 1").out).x1.tolist() == [178, 180, 182]

    def test_a_grid_too_large_for_memory_is_refused(self, run, monkeypatch):
        monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=2**30))
        assert "GB of memory" in run("predict m.pt --grid 5000", status=1).err

    def test_validate_scores_only_unseen_rows(self, run, survey, model):
        output, errors = run("validate survey.csv --model m.pt --target truth --inputs x y")
        gaps = survey[survey.t.isna()]
        prediction = model.predict(gaps[["x", "y"]])
        expected = scores(gaps.truth, prediction.mean, prediction.variance)
        assert printed_scores(output) == pytest.approx(expected, rel=1e-3)
        assert "not scored" in errors and "baseline" in output

    def test_termination_leaves_the_earlier_file_and_no_draft(self, run, tmp_path, monkeypatch):
        (tmp_path / "out.csv").write_text("earlier")
        usual = signal.getsignal(signal.SIGTERM)
        monkeypatch.setattr(delimited, "as_text", lambda *_: signal.raise_signal(signal.SIGTERM))
        assert run("predict m.pt --grid 2 --out out.csv", status=130).err.endswith("interrupted.\n")
        assert (tmp_path / "out.csv").read_text() == "earlier"
        assert sorted(os.listdir()) == ["m.pt", "out.csv", "survey.csv"]
        assert signal.getsignal(signal.SIGTERM) == usual


def test_stationary_gives_the_librarys_stationary_fit(run, survey):
    filled = parsed(run(f"fill survey.csv {COLUMNS} --stationary").out)[survey.t.isna()]
    model = LocalMuyGP(survey.dropna()[["x", "y"]], survey.t.dropna(), nn_count=12)
    fit(model, predict_at=filled[["x", "y"]], stationary=True, seed=0)
    np.testing.assert_allclose(filled.t_upper, model.predict(filled[["x", "y"]]).interval(0.95)[1], rtol=1e-4)
    save(model, "model.pt")
    assert "--stationary" in run("predict model.pt survey.csv --stationary", status=2).err
