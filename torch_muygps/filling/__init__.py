"""The one routine behind ``xarray.fill`` and the commands, from places to results."""
