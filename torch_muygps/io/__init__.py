"""Tables and rasters, in and out of files. Nothing here knows of a model."""
