"""Training a model of several correlated variables."""
