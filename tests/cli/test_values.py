import numpy as np
import pytest

from torch_muygps.cli.grid import grid_axes
from torch_muygps.cli.options import parse_options
from torch_muygps.cli.sources import read_data
from torch_muygps.errors import InputError, MuyGPWarning
from torch_muygps.filling.inputs import Roles

pytestmark = pytest.mark.filterwarnings("error::torch_muygps.errors.MuyGPWarning")


@pytest.fixture
def sample(tmp_path):
    def run(rows, *words, names=("x", "y")):
        path = tmp_path / "t.csv"
        path.write_text("\n".join(["|".join([*names, "t"]), *rows]), encoding="utf-8")
        options = parse_options(["fill", str(path), "--target", "t", "--inputs", *names, *words])
        places, _ = read_data(options)
        return places.sample(np.ones(len(places.values), bool))

    return run


@pytest.mark.parametrize(
    ("cells", "site"),
    [
        ("12.5W|3.25N", [-12.5, 3.25]),
        ("E 12,5|S 3,25", [12.5, -3.25]),
        ("12.5° w|3.25°", [-12.5, 3.25]),
        ("12°30'W|3°15.6'S", [-12.5, -3.26]),
        ("012°30'36\"E|-0°15'", [12.51, -0.25]),
        ("12º 30\u2032 36\u2033 W|3°15'36''N", [-12.51, 3.26]),
        ("12 30 36 W|03:15:36N", [-12.51, 3.26]),
        ("12-30-36W|3d15'N", [-12.51, 3.25]),
        ("1e1|3°", [10, 3]),
    ],
)
def test_coordinates_as_maps_spell_them(sample, cells, site):
    np.testing.assert_allclose(sample([f"{cells}|1"]).sites, [site], rtol=1e-14)


def test_a_name_or_lonlat_shows_that_a_cell_is_a_coordinate(sample):
    assert sample(["12.5W|-3:15|1"], "--lonlat").sites.tolist() == [[-12.5, -3.25]]
    assert sample(["12.5W|3|1"], names=["Lon (deg)", "y"]).sites.tolist() == [[-12.5, 3]]


@pytest.mark.parametrize(
    ("rows", "words", "message"),
    [
        (["20W|1|1"], [], "'20W' is not a number"),
        (["5:30|1|1"], [], "'5:30' is not a number"),
        (["1W|2N|3°"], [], "column 't': '3°' is not a number"),
        (["-12W|2N|1"], ["--lonlat"], "'-12W' is not a number"),
        (["12°60'W|2N|1"], ["--lonlat"], "is not a number"),
        (["12.5°30'W|2N|1"], ["--lonlat"], "is not a number"),
        (["01230.5W|2N|1"], ["--lonlat"], "is not a number"),
        (["2N|12W|1"], ["--lonlat"], "'2N' is not a longitude.*order of --inputs"),
        (["12W|2N|1", "12.5|3N|1"], [], "row 3, column 'x': '12.5' has no hemisphere"),
        (["999|2|1"], ["--lonlat"], "999 is not a longitude"),
        (["1|2|3", "2|3|< 0.5"], [], "row 3, column 't': '< 0.5' is a detection limit.*bias"),
        (["1|2|>1000"], [], "detection limit"),
        (["1|2|<LOD"], [], "detection limit"),
    ],
)
def test_a_doubtful_cell_is_refused(sample, rows, words, message):
    with pytest.raises(InputError, match=message):
        sample(rows, *words)


def test_longitudes_may_pass_360(sample):
    sites = sample(["20.5|1|1", "200|2|2", "379.5|3|3"], "--lonlat").sites
    assert sites[:, 0].tolist() == [20.5, 200, 379.5]
    axes = grid_axes([2, 1], None, Roles("t", ["x", "y"], lonlat=True), sites)
    assert axes[0].tolist() == [20.5, 379.5]


def rows_of(values):
    return [f"{row}|{row}|{value}" for row, value in enumerate(values, 1)]


@pytest.mark.parametrize("codes", [[-999.25], [0, 0], [-5, -5], [555, 555], [-888, -888, -77, -77, 1e6, 1e6]])
def test_an_isolated_repeated_value_draws_a_warning(sample, codes):
    rows = rows_of([*range(50, 70), *codes])
    with pytest.warns(MuyGPWarning) as caught:
        sample(rows)
    advised = [str(warning.message).split("--missing ")[1].removesuffix(".") for warning in caught]
    assert np.isnan(sample(rows, "--missing", *advised).values).tolist() == [False] * 20 + [True] * len(codes)


@pytest.mark.parametrize(
    "values",
    [[0] * 9 + [*range(1, 20)], [*range(20), 500], [0, 1] * 5, [1, 2, 3, 10] * 3, [*range(20), 30, 30]],
)
def test_dry_days_outliers_and_classes_draw_none(sample, values):
    assert sample(rows_of(values)).values.tolist() == values
