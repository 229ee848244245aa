"""Each script of the gallery runs, draws its picture, and shows what its page says."""

from types import SimpleNamespace

import pytest

from tests.manual import ROOT, SCRIPTS, run


def rain_holds(found):
    is_heavy = found.truth > 20
    return found.p.quantile(0.001).min() == 0 and found.chance[is_heavy].mean() > 0.5 > found.chance.mean()


def soil_holds(found):
    field, forest = found.effect
    return found.rmse < 1 and 7 < forest - field < 9


CLAIMS = {
    "clouds": lambda found: (
        0.9 < found.coverage < 0.99 and found.filled["mean"].notnull().equals(found.sea.T)
    ),
    "stations": lambda found: found.coverage > 0.85 and found.p.stddev.max() < 0.6,
    "stack": lambda found: found.rmse < found.fields.std() / 4,
    "soil": soil_holds,
    "birds": lambda found: 0.88 < found.coverage < 0.995,
    "metals": lambda found: found.rmse["With zinc"] < found.rmse["Cadmium alone"] / 3,
    "rain": rain_holds,
    "flood": lambda found: abs(found.area.mean - found.true_area) < 3 * found.area.stddev < 30,
    "optimisation": lambda found: found.regret[-1] < found.regret[11] / 4,
    "deep_kernel": lambda found: found.rmse < 0.1,
    "gradients": lambda found: found.rmse["Values and gradients"] < found.rmse["Values"] / 3,
}


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.stem)
@pytest.mark.filterwarnings("error::torch_muygps.errors.MuyGPWarning")
def test_an_example_shows_what_it_claims(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert CLAIMS[script.stem](SimpleNamespace(**run(script)))
    assert (tmp_path / f"{script.stem}.png").exists()
    page = (ROOT / "docs/gallery" / f"{script.stem}.md").read_text()
    assert f'--8<-- "examples/{script.name}"' in page and f"images/{script.stem}.png" in page
