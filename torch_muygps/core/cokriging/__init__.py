"""Several correlated variables, each measured at its own sites."""
