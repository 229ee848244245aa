"""Points and polygons, and their files. It needs the ``vector`` extra."""
