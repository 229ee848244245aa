import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from hypothesis.internal.conjecture import providers

settings.register_profile(
    "quick",
    max_examples=15,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")
# Hypothesis borrows constants from whichever modules are loaded, so examples would depend on the test order.
providers._get_local_constants = lambda: providers._local_constants

DATA = Path(os.environ.get("TORCH_MUYGPS_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))


@pytest.fixture
def data_file():
    """Look up a public data file, and skip the test when it is absent."""

    def find(name):
        if not (DATA / name).exists():
            pytest.skip(f"needs the public data file {name}; see docs/experiments.md")
        return DATA / name

    return find
