"""The attributes of the variables that describe a prediction."""

from typing import Any

import xarray as xr


def result_attributes(source: xr.DataArray, statistic: str, level: float | None) -> dict[str, Any]:
    """The ``units`` and ``long_name`` of a ``statistic`` of the field ``source``, such as ``"sd"``."""
    field, interval = (
        source.attrs.get("long_name") or source.name or "the field",
        f"{100 * (level or 0):g}% interval",
    )
    if statistic.startswith("above_"):
        return {"long_name": f"chance that {field} is above {statistic.removeprefix('above_')}", "units": "1"}
    words = {
        "mean": "measured or predicted value",
        "sd": "standard deviation of the predicted value",
        "lower": f"lower end of the {interval}",
        "upper": f"upper end of the {interval}",
        "draw": "conditional draw",
    }.get(statistic, f"percentile {statistic.removeprefix('q')}")
    units = {"units": source.attrs["units"]} if source.attrs.get("units") else {}
    return {"long_name": f"{field}: {words}", **units}
