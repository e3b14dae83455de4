"""Strata and two-way clusters: against their textbook formulas, and by their coverage."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from scipy.special import stdtrit

from jaxroy.data.survey import check_survey
from jaxroy.data.table import select_columns
from jaxroy.moments.equations import Moments
from jaxroy.moments.influence import linearise
from jaxroy.moments.survey_designs import under_design
from tests.checks import assert_covers


class Regression(NamedTuple):
    x: np.ndarray
    y: np.ndarray


LEAST_SQUARES = Moments(lambda beta, data: data.x * (data.y - data.x @ beta)[:, None])


def influence(table, x=None, **design):
    options = check_survey(**design)
    survey = options.read(select_columns(table, options.columns), [])
    x = np.column_stack([np.ones(len(table)), table.x]) if x is None else x
    data = Regression(x, table.y.to_numpy())
    return under_design(survey, lambda one_way: linearise(LEAST_SQUARES, data, one_way, np.zeros(x.shape[1])))


def by_hand(table, groups):
    """Each group's influence on least squares, with no correction."""
    x = np.column_stack([np.ones(len(table)), table.x])
    residuals = table.y - x @ np.linalg.lstsq(x, table.y)[0]
    return pd.DataFrame(x * residuals.to_numpy()[:, None] @ np.linalg.inv(x.T @ x)).groupby(groups).sum()


def stratified(seed, strata=20, psus=2, people=5):
    """The strata are the same in every sample, with levels and slopes far apart. On average both are 0."""
    rng, stratum = np.random.default_rng(seed), np.repeat(np.arange(strata), psus * people)
    psu, apart = np.arange(len(stratum)) // people, np.linspace(-1, 1, strata)[stratum]
    x, e = rng.normal(size=(2, len(psu))) + 0.7 * rng.normal(size=(2, strata * psus))[:, psu]
    return pd.DataFrame({"stratum": stratum, "psu": psu % psus, "x": x, "y": 3 * apart + apart * x + e})


def two_way(seed, firms=30, years=25, shocks=(1.0, 1.0)):
    rng, (firm, year) = np.random.default_rng(seed), np.divmod(np.arange(firms * years), years)
    shared = shocks[0] * rng.normal(size=(2, firms))[:, firm] + shocks[1] * rng.normal(size=(2, years))[:, year]
    x, y = shared + rng.normal(size=(2, len(firm)))
    return pd.DataFrame({"firm": firm, "year": year, "x": x, "y": y})


def covers(found):
    return np.abs(found.estimate) < stdtrit(found.df, 0.975) * np.sqrt(np.diag(found.covariance))


def test_strata_give_the_variance_of_a_stratified_sample():
    table = stratified(0, strata=200, psus=3)
    totals = by_hand(table, 3 * table.stratum + table.psu)
    expected = 3 * totals.groupby(totals.index // 3).var().sum()
    found = influence(table, cluster="psu", strata="stratum")
    np.testing.assert_allclose(np.diag(found.covariance), expected, rtol=0.02)
    assert found.covariance[0, 0] < 0.3 * influence(table, cluster="stratum:psu").covariance[0, 0]
    np.testing.assert_allclose(influence(table, cluster="stratum:psu", strata="stratum").covariance, found.covariance)


def test_strata_without_clusters_are_of_rows():
    table = stratified(0, people=50)
    expected = 100 * by_hand(table, table.index).groupby(table.stratum).var().sum()
    np.testing.assert_allclose(np.diag(influence(table, strata="stratum").covariance), expected, rtol=0.02)


def test_strata_that_cannot_show_their_own_variance_are_ignored():
    """Centred, a lone cluster would add nothing; and nor would two that share a dummy, whose influences are alike."""
    table = stratified(0).assign(x=lambda rows: rows.psu, cluster=lambda rows: 2 * rows.stratum + rows.psu)
    plain = influence(table, cluster="cluster")
    np.testing.assert_allclose(influence(table, cluster="cluster", strata="cluster").covariance, plain.covariance)
    x = np.column_stack([table.x, np.eye(20)[table.stratum]])
    found, plain = (influence(table, x, cluster="cluster", strata=strata) for strata in ("stratum", None))
    assert found.covariance[0, 0] == pytest.approx(plain.covariance[0, 0], rel=0.01)


def test_two_ways_add_up_less_their_overlap_in_any_order_and_units():
    table = two_way(0, 150, 120)
    parts = [(by_hand(table, groups) ** 2).sum() for groups in (table.firm, table.year, table.index)]
    found = influence(table, cluster=["firm", "year"])
    np.testing.assert_allclose(np.diag(found.covariance), parts[0] + parts[1] - parts[2], rtol=0.04)
    rescaled = influence(table.assign(x=1e3 * table.x), cluster=["year", "firm"])
    np.testing.assert_allclose(rescaled.covariance[1, 1] * 1e6, found.covariance[1, 1], rtol=1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_two_ways_are_never_narrower_than_one(seed):
    table = two_way(seed, 8, 6, shocks=(0, 0))
    both = influence(table, cluster=["firm", "year"]).covariance
    for way in ("firm", "year"):
        assert np.linalg.eigvalsh(both - influence(table, cluster=way).covariance).min() > -1e-12


@pytest.mark.parametrize(
    ("generate", "design"),
    [(stratified, {"cluster": "psu", "strata": "stratum"}), (two_way, {"cluster": ["firm", "year"]})],
)
def test_intervals_cover(generate, design):
    for covered in np.transpose([covers(influence(generate(seed), **design)) for seed in range(200)]):
        assert_covers(covered)
