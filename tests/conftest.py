"""Fixtures. `on` runs a test on each library and engine."""

import gc
import os
import random
import shutil
import sysconfig
import tempfile
from collections import defaultdict
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from matrices import DATA
from platforms import EVERY_PLATFORM, applies, has_gpu, platform_named
from xsolve.calls import shortcuts
from xsolve.engines import choice, dispatch, gpu, native, probe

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
        # They also fill the cores, so BLAS's threads would only spin against them.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_collection_finish():
    """The collector need not keep searching the libraries and the list of tests."""
    gc.freeze()
    gc.set_threshold(20_000)


def pytest_collection_modifyitems(config, items):
    """Leave out what cannot apply, so that each skip that remains means something."""
    absent = {
        "gpu": not has_gpu(),
        "data": not DATA.is_dir(),
        "whole": not config.getoption("--whole"),
    }

    def wanted(item):
        if any(item.get_closest_marker(mark) for mark, is_absent in absent.items() if is_absent):
            return False
        parameters = getattr(getattr(item, "callspec", None), "params", {})
        excluded = [name for mark in item.iter_markers("without") for name in mark.args]
        return "on" not in parameters or applies(parameters["on"], parameters, excluded)

    items[:] = filter(wanted, items)
    if absent["whole"]:
        items[:] = _sample(items)


def _sample(items):
    """Of each `sampled` test, a seeded part of its cases."""
    sweeps, left_out = defaultdict(list), set()
    for item in items:
        if mark := item.get_closest_marker("sampled"):
            sweeps[item.originalname, *mark.args].append(item)
    for (name, one_in), cases in sweeps.items():
        left_out.update(random.Random(name).sample(cases, len(cases) * (one_in - 1) // one_in))
    return [item for item in items if item not in left_out]


@pytest.fixture(params=EVERY_PLATFORM)
def on(request):
    return platform_named(request.param)


@pytest.fixture
def whole(request):
    return request.config.getoption("--whole")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def ptxas():
    packaged = sorted(Path(sysconfig.get_path("purelib")).glob("nvidia/*/bin/ptxas"))
    found = packaged[0] if packaged else shutil.which("ptxas")
    if not found:
        pytest.skip("needs ptxas: pip install nvidia-cuda-nvcc")
    return found


@pytest.fixture
def driver(monkeypatch):
    """A driver that no call has used yet."""
    import stand_in

    for ordinal in (0, 1):
        for name, value in (("reads", 0), ("current_stream", 0), ("is_capturing", False)):
            monkeypatch.setattr(stand_in.backend(ordinal), name, value)
    monkeypatch.setattr(stand_in, "driver", stand_in.Driver())
    monkeypatch.setattr(probe, "verdicts", {})
    monkeypatch.setattr(choice, "_warned", set())
    monkeypatch.setattr(shortcuts, "known", {})
    monkeypatch.setattr(dispatch, "plans", {})
    native._with_vendor.cache_clear()
    gpu.device.cache_clear()
    yield stand_in.driver
    assert stand_in.driver.contexts == []
    gpu.device.cache_clear()
