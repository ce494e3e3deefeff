"""Fixtures. `on` runs a test on each library and engine."""

import os
import shutil
import tempfile

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from platforms import EVERY_PLATFORM, platform_named

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
    max_examples=60,
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--whole", action="store_true", help="run the long sweeps in full")


def pytest_configure(config):
    # Workers inherit the folder, and so share their kernels.
    if not hasattr(config, "workerinput"):
        folder = os.environ["XSOLVE_CACHE_DIR"] = tempfile.mkdtemp(prefix="xsolve-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))


@pytest.fixture(params=EVERY_PLATFORM)
def on(request):
    return platform_named(request.param)


@pytest.fixture
def whole(request):
    return request.config.getoption("--whole")


@pytest.fixture
def rng():
    return np.random.default_rng(0)
