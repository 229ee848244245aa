"""The version, in a module of its own so that reading it closes no import circle."""

__version__ = "0.3.0"
