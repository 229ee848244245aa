"""What a fit learns of the trend beyond its slopes: curves, a forest, and its own uncertainty."""
