import math
import os

import pytest
from hypothesis import settings

import jaxroy as jr
from jaxroy.runtime.devices import on_cpu

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("quick")


def pytest_runtest_setup(item):
    if item.get_closest_marker("cpu") and not on_cpu():
        pytest.skip("only a CPU does this")


@pytest.fixture(autouse=True, scope="session")
def compilation_cache(tmp_path_factory):
    """Workers and subprocesses share compiled programs, and the user's own cache is left alone."""
    base = tmp_path_factory.getbasetemp()
    os.environ.setdefault("JAXROY_CACHE", str((base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "cache"))


@pytest.fixture
def x64():
    with jr.float64():
        yield


@pytest.fixture(scope="session")
def card():
    return jr.example("card")


@pytest.fixture(scope="session")
def roy_table():
    """Tests that reuse this shape (400 rows, two covariates, normal errors) share its compiled programs."""
    return jr.simulate("roy", n=400, seed=1)


@pytest.fixture(scope="session")
def roy_fit(roy_table):
    return jr.sample(jr.roy(roy_table, "y ~ x1 + x2", "d ~ x1 + x2 + z", nu=math.inf), seed=0)
