import datetime

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_muygps import Prediction, load
from torch_muygps.cli import main
from torch_muygps.errors import InputError, MuyGPWarning
from torch_muygps.filling.inputs import Roles, Sample
from torch_muygps.filling.pictures import draw_picture, in_slice
from torch_muygps.io.tables.dates import read_dates
from torch_muygps.io.tables.table import Table

pytestmark = pytest.mark.filterwarnings("error::torch_muygps.errors.MuyGPWarning")


def days(cells, order=None):
    found = read_dates(Table("t", ["when"], [list(cells)], np.arange(2, len(cells) + 2)), 0, [], order)
    return None if found is None else found.days.tolist()


def since_1970(text):
    return (pd.Timestamp(text) - pd.Timestamp(0)) / pd.Timedelta(days=1)


@pytest.mark.parametrize(
    ("cell", "meant"),
    [
        *((cell, "2024-03-14") for cell in ("2024-03-14", "2024/3/14", "14.03.2024", "3/14/2024", "3/14/24")),
        *(
            (cell, "2024-03-14")
            for cell in ("14 March 2024", "14-Mar-24", "Mar 14, 2024", "14MAR2024", "2024-074")
        ),
        *((cell, "2024-03-01") for cell in ("2024-03", "March 2024", "03/2024")),
        ("Thu, 14 Mar 2024 15:30:00 GMT", "2024-03-14 15:30"),
        ("2024-03-14T15:30:07.25Z", "2024-03-14 15:30:07.25"),
        ("2024-03-14 01:30+05:30", "2024-03-13 20:00"),
        ("2024-03-14T23:00-0800", "2024-03-15 07:00"),
        ("20240314T1530Z", "2024-03-14 15:30"),
        ("3/14/2024 12:05 AM", "2024-03-14 00:05"),
        ("3/14/2024 3:30:00 PM", "2024-03-14 15:30"),
        ("2024-03-14 24:00", "2024-03-15"),
        (datetime.datetime(2024, 3, 14, 15, 30), "2024-03-14 15:30"),
    ],
)
def test_usual_spellings(cell, meant):
    assert days([cell]) == pytest.approx([since_1970(meant)], abs=1e-10)


@given(st.datetimes(datetime.datetime(1700, 1, 1), datetime.datetime(2200, 1, 1)))
def test_every_order_reads_back_what_strftime_wrote(moment):
    for order, pattern in (("dmy", "%d/%m/%Y %H:%M:%S.%f"), ("mdy", "%m-%d-%Y %I:%M:%S.%f %p")):
        assert days([moment.strftime(pattern)], order) == pytest.approx([since_1970(moment)], abs=1e-9)


def test_one_cell_settles_the_order_of_its_column_and_gaps_stay():
    found = days(["01/02/2024", "NA", "13/02/2024"])
    assert found[::2] == [since_1970("2024-02-01"), since_1970("2024-02-13")] and np.isnan(found[1])


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        (["01/01/2024", "01/02/2024"], "row 3.*ambiguous.*--date-order dmy or --date-order mdy"),
        (["14/03/24", "15/03/24"], "--date-order ymd or --date-order dmy"),
        (["13/02/2024", "14/02/2024", "02/13/2024"], "row 4.*order dmy"),
        (["2023-02-28", "2023-03-01", "2023-02-29"], "row 4.*not a date"),
        (["2023-02-28", "2023-03-01", "soon"], "row 4.*not a date"),
        (["2023-02-28T10:00Z", "2023-02-28T11:00"], "row 3.*no time zone"),
    ],
)
def test_doubt_stops_the_run(cells, cause):
    with pytest.raises(InputError, match=cause):
        days(cells)


def test_eight_digits_are_a_date_only_on_request():
    with pytest.warns(MuyGPWarning, match="--date-order ymd"):
        assert days(["20231031", "20231101"]) is None
    assert days(["20231031", "20231101"], "ymd") == [since_1970("2023-10-31"), since_1970("2023-11-01")]
    assert days(["20231031", "20231199"]) is None and days(["1.5", "2.5"], "dmy") is None


def test_a_slice_is_one_level_or_a_slab():
    assert in_slice(np.repeat([1.0, 2.0, 5.0], 10), 4.0).nonzero()[0].tolist() == list(range(20, 30))
    assert in_slice(np.arange(2001.0), 1000).nonzero()[0].tolist() == list(range(950, 1051))


def test_a_station_s_outage_is_drawn_one_day_at_a_time():
    places = np.random.default_rng(0).random((20, 2))
    sites = np.array([[*place, day] for place in places for day in range(30)])
    gaps, known, ones = sites[10:18], np.delete(sites, slice(10, 18), 0), torch.ones(8)
    data, roles = Sample(known, known[:, 0]), Roles("t", ["x", "y", "day"])
    figure, _ = draw_picture(roles, data, gaps, Prediction(ones, ones, ones), [13.0])
    assert [axes.get_title().splitlines()[1] for axes in figure.axes[:3]] == ["day: 13"] * 3


@pytest.mark.filterwarnings("ignore::torch_muygps.errors.MuyGPWarning")
def test_dates_go_through_every_format_and_come_out_as_they_went_in(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rng, when = np.random.default_rng(0), pd.date_range("2024-03-01", periods=60, freq="12h")
    table = pd.DataFrame({"lon": rng.uniform(20, 22, 60), "lat": rng.uniform(5, 7, 60), "when": when})
    table["t"] = (table.lon + np.sin(np.arange(60) / 9)).where(np.arange(60) % 7 > 0)
    table.to_excel("t.xlsx", index=False)
    table.assign(when=when.tz_localize("UTC").tz_convert("Asia/Tokyo").as_unit("ns")).to_parquet("t.parquet")
    table.assign(when=when.strftime("%d.%m.%Y %H:%M")).to_csv("t.csv", index=False)

    def run(words, status=0):
        assert main(words.split()) == status
        return capsys.readouterr()

    printed = run(
        "fit t.csv --target t --inputs lon lat when --lonlat --out m.pt --plot m.png --slices 2024-03-09"
    ).out
    expected = load("m.pt").predict(table[["when", "lat", "lon"]]).mean
    lengths = load("m.pt").hyperparameters()["lengthscale"]
    assert f"lon, lat: {lengths[0]:.4g} degrees" in printed and f"when: {lengths[1]:.4g} days" in printed
    for suffix, read in (("csv", pd.read_csv), ("xlsx", pd.read_excel), ("parquet", pd.read_parquet)):
        run(f"predict m.pt t.{suffix} --out o.{suffix}")
        pd.testing.assert_series_equal(read(f"o.{suffix}").when, read(f"t.{suffix}").when)
        np.testing.assert_allclose(read(f"o.{suffix}").t_mean, expected)
    run("predict m.pt --grid 1 1 3 --bounds 21 21 6 6 2024-03-02 2024-03-03 --out g.parquet")
    grid = pd.read_parquet("g.parquet")
    assert grid.when.tolist() == when[2:5].tolist()
    np.testing.assert_allclose(grid.t_mean, load("m.pt").predict(grid).mean)
    table.assign(when=3).to_csv("n.csv")
    assert "holds no dates" in run("predict m.pt n.csv", 1).err
    assert "are dates" in run("predict m.pt --grid 2 --bounds 1 2 1 2 1 2", 1).err
