import pytest

import jaxroy as jr

KEYS = {"unit": "unit", "time": "time"}


@pytest.fixture(scope="session")
def castle():
    return jr.example("castle")


@pytest.fixture(scope="session")
def staggered():
    """Effects that grow, and are larger for the early cohort. Tests that reuse this shape share its programs."""
    return jr.simulate("twfe", n=24, periods=8, cohorts=2, never=0.25, growth=0.6, cohort_gap=-0.5, nu=5, seed=1)


@pytest.fixture(scope="session")
def staggered_fit(staggered):
    return jr.sample(jr.twfe(staggered, "y ~ x1", **KEYS, cohort="cohort", effect="saturated", errors="ar1"))
