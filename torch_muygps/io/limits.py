"""Sizes past which a file or a command is refused at once."""

MAX_ROWS = 100_000_000
MAX_COLUMNS = 16_384
MAX_INPUTS = 1_000
MAX_NEIGHBORS = 2_000
MAX_GRID_POINTS = 100_000_000
MAX_DRAWS = 10_000
MAX_SLICES = 12
MAX_WORKBOOK_ROWS = 1_048_575  # The format's own limit, less the header.
MAX_TITLE_ROWS = 1_000
MAX_LONGITUDE = 720  # A convention may start anywhere: Argo's runs from 20 to 380.
