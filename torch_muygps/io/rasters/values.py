"""An array's numbers, with NaN for what it declares to be missing. netCDF4 does this for a file."""

import numpy as np
import xarray as xr

from torch_muygps.errors import InputError
from torch_muygps.io.messages import warn

PACKING = {"_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned"}
LIMITS = {"valid_range", "valid_min", "valid_max"}
_UNWRITTEN = 9.969209968386869e36  # What NetCDF holds where no float was stored.


def values_of(array: xr.DataArray | xr.Variable, name: str) -> np.ndarray:
    """The cells as a float64 vector, unpacked if the array's reader has left that undone."""
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold real numbers, but its type is {array.dtype}.")
    attrs, packing, values = dict(array.attrs), array.encoding, array.values
    if attrs.get("nodata") is not None:
        attrs.setdefault("_FillValue", attrs["nodata"])
    if PACKING & {*attrs}:
        raw = xr.Dataset({"own": (array.dims, values, attrs)})
        own = xr.decode_cf(raw, decode_times=False, decode_coords=False, decode_timedelta=False)["own"]
        packing, values = packing | own.encoding, own.values
    values = np.array(values, np.float64, order="C").ravel()
    values[values == _UNWRITTEN] = np.nan
    if LIMITS & {*attrs} and (invalid := _outside(values, attrs, packing)).any():
        if "dtype" in packing:
            values[invalid] = np.nan
        else:  # Arithmetic keeps the attributes, which then describe other numbers.
            warn(
                f"{name} has {invalid.sum():,} value(s) outside its valid range, but is not as a file stored "
                "it, so they are used. Remove any that are wrong with where(), or drop the attribute."
            )
    return values


def _outside(values: np.ndarray, attrs: dict, packing: dict) -> np.ndarray:
    """CF gives the limits in the stored type. Fractions beside packed whole numbers are meant unpacked."""
    stored, outside = np.dtype(packing.get("dtype", float)), np.zeros(len(values), bool)
    packed = (values - packing.get("add_offset", 0)) / packing.get("scale_factor", 1)
    given = np.ravel(attrs.get("valid_range", []))
    ends = given if len(given) == 2 else [attrs.get("valid_min"), attrs.get("valid_max")]
    for end, sign in zip(map(np.asarray, ends), (-1, 1), strict=True):
        if end.dtype.kind in "iuf" and end.size == 1:
            own = packed if stored.kind == "f" else values if end.dtype.kind == "f" else packed.round()
            limit = end.item() % 256**stored.itemsize if packing.get("_Unsigned") == "true" else end.item()
            outside |= sign * (own - limit) > 1e-6 * abs(limit)
    return outside
