"""The plain call's intervals hold the truth as often as they say, and are no wider than they need be."""

import numpy as np
import pytest

import jaxroy as jr
from tests.checks import assert_covers
from tests.models.twfe.panels import KEYS, adopters

pytestmark = pytest.mark.filterwarnings("ignore::jaxroy.JaxroyWarning")
DESIGNS = {
    "staggered": {"treated": 30, "controls": 30, "dates": (3, 5, 7)},
    "one treated": {"treated": 1, "controls": 30, "periods": 12, "dates": (9,)},
    "two treated": {"treated": 2, "controls": 30},
    "noisier adopters, one period before": {"treated": 15, "controls": 45, "periods": 2, "dates": (2,), "noisier": 3},
    "one noisier adopter": {"treated": 1, "controls": 30, "periods": 20, "dates": (16,), "noisier": 3},
    "cohorts of one": {"treated": 5, "controls": 25, "dates": (3, 4, 5, 6, 7)},
    "three controls": {"treated": 30, "controls": 3},
}


def replicate(design, count, effect="imputed"):
    """By replication: att's error, its SD, whether it was covered, and whether the leads were rejected at 5%."""
    found = []
    for seed in range(count):
        model = jr.twfe(adopters(seed, **DESIGNS[design]), "y", **KEYS, effect=effect)
        fit = jr.sample(model, chains=1, seed=seed)
        att = model.results.headline(model, fit.pooled).draws
        p = next(finding for finding in fit.findings if finding.check == "Pre-trends").figures.get("p", np.nan)
        found.append((att.mean() - 1, att.std(), np.quantile(att, 0.025) < 1 < np.quantile(att, 0.975), p < 0.05))
    return np.array(found).T


def assert_right(design, count, effect="imputed"):
    errors, sds, covered, rejected = replicate(design, count, effect)
    ratio = sds.mean() / np.sqrt(np.mean(errors**2))
    print(
        f"{design}, {effect}: covered {covered.mean():.1%}, SD/RMSE {ratio:.2f}, leads rejected {rejected.mean():.1%}"
    )
    assert abs(errors.mean()) < 3.5 * errors.std() / np.sqrt(count)
    assert_covers(covered)
    assert 0.85 < ratio < 1.3 and rejected.mean() < 0.11


@pytest.mark.parametrize("design", [*[*DESIGNS][:4], "three controls"])
def test_att_is_unbiased_and_covered(design):
    assert_right(design, 110)


@pytest.mark.slow
@pytest.mark.parametrize("effect", ["imputed", "static", "saturated"])
@pytest.mark.parametrize("design", DESIGNS)
def test_so_it_is_in_every_design(design, effect):
    assert_right(design, 400, effect)
