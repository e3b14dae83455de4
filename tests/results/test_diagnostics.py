import arviz
import numpy as np
import pytest
from scipy.signal import lfilter

from jaxroy.mcmc.diagnostics import diagnose

pytestmark = pytest.mark.portable


def chains(kind, length):
    rng = np.random.default_rng(0)
    noise = rng.standard_normal((4, length))
    return {
        "independent": noise,
        "sticky": lfilter([1], [1, -0.95], noise),
        "antithetic": lfilter([1], [1, 0.6], noise),
        "tied": np.repeat(noise, 3, axis=1)[:, :length],
        "apart": noise + np.arange(4)[:, None],
        "unequal spread": rng.standard_cauchy((4, length)) * np.arange(1, 5)[:, None],
    }[kind]


@pytest.mark.parametrize("length", [500, 101, 12])
@pytest.mark.parametrize("kind", ["independent", "sticky", "antithetic", "tied", "apart", "unequal spread"])
def test_the_diagnostics_are_those_of_arviz(kind, length):
    draws = chains(kind, length)
    found = {name: value[0] for name, value in diagnose(draws[None]).items()}
    data = arviz.convert_to_dataset(draws)
    expected = {
        "r_hat": arviz.rhat(data),
        "ess_bulk": arviz.ess(data, method="bulk"),
        "ess_tail": arviz.ess(data, method="tail", prob=(0.05, 0.95)),
        "mcse": arviz.mcse(data),
    }
    for name, value in expected.items():
        assert found[name] == pytest.approx(float(next(iter(value.data_vars.values()))), rel=1e-6), name
    assert found["inefficiency"] == pytest.approx(draws.size / found["ess_bulk"])
