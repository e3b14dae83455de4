"""Effects, predictions, statistics and figures, against direct calculations."""

import dataclasses

import numpy as np
import pytest
from scipy import stats

import jaxroy as jr
from jaxroy.models.charts import NothingToShow
from jaxroy.models.parts.figures import Posterior
from jaxroy.models.tobit import latent
from jaxroy.models.tobit.statistics import tobit_statistics


def shortened(fit, count=250):
    draws = {name: value[:, :count] for name, value in fit.draws.items()}
    return dataclasses.replace(fit, draws=draws, settings=fit.settings | {"draws": count})


@pytest.mark.parametrize("count", [250, 4000], ids=["numpy", "compiled"])
def test_mrozs_effects_are_the_textbook_formulas(mroz_fit, count):
    fit = shortened(mroz_fit, count)
    beta, sigma, idle = fit.pooled["beta"], fit.pooled["sigma"], (fit.model.table.hours == 0).to_numpy()
    h, table = beta @ fit.model.info.designs["beta"].matrix.T / sigma[:, None], jr.effects(fit, terms="educ")
    share, density = stats.norm.cdf(h), stats.norm.pdf(h)
    distance = sigma * (density / (1 - share) - h)[:, idle].mean(axis=1) / beta[:, 2]
    assert table.loc["marginal[educ]", "mean"] == pytest.approx(np.mean(beta[:, 2] * share.mean(axis=1)))
    assert table.loc["participation[educ]", "mean"] == pytest.approx(np.mean(beta[:, 2] / sigma * density.mean(axis=1)))
    row = table.loc["distance[educ]"]
    assert [row.lower, row["median"], row.upper] == pytest.approx(np.quantile(distance, [0.025, 0.5, 0.975]))
    assert np.isnan([row["mean"], row.sd]).all()
    assert row.p_positive == np.mean(beta[:, 2] > 0)
    assert row.conditional_mean == pytest.approx(np.mean(distance * beta[:, 2]) / beta[:, 2].mean())


def test_a_distance_along_a_term_of_doubtful_sign_says_so(mroz_fit):
    notes = jr.effects(shortened(mroz_fit)).note
    assert "in doubt" in notes["distance[kidsge6]"]
    assert "in doubt" not in notes["distance[educ]"]


def test_marginal_effects_are_the_slopes_of_the_predictions_with_a_positive_threshold(holloway_fit):
    fit, table = shortened(holloway_fit), holloway_fit.model.table
    up, down = (jr.predict(fit, table.assign(local=table.local + step)).mean() for step in (1e-4, -1e-4))
    found = jr.effects(fit, terms=["local"])["mean"]
    assert found["marginal[local]"] == pytest.approx((up.outcome - down.outcome) / 2e-4)
    assert found["participation[local]"] == pytest.approx((up.participation - down.participation) / 2e-4)
    on, off = (jr.predict(fit, table.assign(mirti=value)).mean() for value in (1, 0))
    found = jr.effects(fit, terms="mirti", discrete=True)["mean"]
    assert found["marginal[mirti]"] == pytest.approx(on.outcome - off.outcome)
    assert found["participation[mirti]"] == pytest.approx(on.participation - off.participation)


def test_expected_outcomes_are_the_means_of_the_predictive_draws_and_of_the_replicates(holloway_fit):
    means, draws = jr.predict(holloway_fit), jr.predict(holloway_fit, kind="draws")
    replicates = jr.posterior_predictive(holloway_fit, draws=None)
    pairs = [(name, draws[name]) for name in ("outcome", "latent", "auxiliary")]
    for name, values in [*pairs, ("outcome", replicates.sales), ("auxiliary", replicates.production)]:
        error = np.maximum(values.std("draw").values, 0.3) / np.sqrt(4000)
        assert np.abs((values.mean("draw").values - means[name]) / error).max() < 4.5
    np.testing.assert_allclose(draws.participation.mean("draw"), means.participation, atol=0.035)


def test_each_rows_distance_covers_its_true_one(holloway_fit):
    source = jr.simulate("tobit", design="holloway")
    truth, idle = source.attrs["truth"], source[source.sales == 0]
    table = jr.effects(
        shortened(holloway_fit), terms="crossbred", rows="all", units="all", unit_effects=True, level=0.8
    )
    rows = table.loc[[f"distance[crossbred,row={row}]" for row in idle.index]]
    true = (truth["threshold"] - idle.latent.to_numpy()) / truth["beta[crossbred]"]
    assert (rows.lower > 0).all()
    assert np.mean((rows.lower < true) & (true < rows.upper)) == pytest.approx(0.8, abs=0.12)
    assert rows.conditional_mean.mean() == pytest.approx(table.conditional_mean["distance[crossbred]"], rel=0.01)
    by_unit = rows.conditional_mean.groupby(idle.household.to_numpy()).mean()
    units = table.loc[[f"distance[crossbred,unit={unit}]" for unit in by_unit.index]]
    np.testing.assert_allclose(units.conditional_mean, by_unit, atol=0.12)
    effects = table.loc[[f"unit_effect[{unit}]" for unit in range(1, 69)]]
    assert (effects.upper < 0).all()
    assert np.corrcoef(effects["mean"], source.groupby("household").unit_effect.first())[0, 1] > 0.75


def test_groups_average_to_the_whole(holloway_fit):
    table = jr.effects(shortened(holloway_fit), terms="local", by="mirti")
    halves = [f"[local,mirti={value}]" for value in (0, 1)]
    assert table["mean"][[f"marginal{half}" for half in halves]].mean() == pytest.approx(
        table["mean"]["marginal[local]"]
    )
    counts = np.bincount(holloway_fit.model.table.query("sales == 0").mirti)
    whole = np.average(table.conditional_mean[[f"distance{half}" for half in halves]], weights=counts)
    assert whole == pytest.approx(table.conditional_mean["distance[local]"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"terms": "edu"}, "Did you mean 'educ'"),
        ({"terms": []}, "at least one"),
        ({"rows": [0]}, "is not censored"),
        ({"rows": 9999}, "not among"),
        ({"units": "all"}, "no units"),
        ({"unit_effects": True}, "no units"),
    ],
)
def test_bad_options_get_a_message(mroz_fit, options, message):
    with pytest.raises(jr.InputError, match=message):
        jr.effects(shortened(mroz_fit), **options)


def test_the_printed_statistics_on_mroz(mroz_fit):
    fit = shortened(mroz_fit)
    found, x, y = tobit_statistics(fit), fit.model.info.designs["beta"].matrix, fit.model.table.hours.to_numpy()
    fitted, table = x @ fit.pooled["beta"].mean(axis=0), jr.summary(fit)
    assert found["r_squared[hours,uncensored]"] == pytest.approx(np.corrcoef(fitted[y > 0], y[y > 0])[0, 1] ** 2)
    assert found["negative[hours,censored]"] == np.sum(fitted[y == 0] <= 0)
    assert found["positive[hours,censored]"] + found["negative[hours,censored]"] == 325
    assert found["t[beta[educ]]"] == pytest.approx(table["mean"]["beta[educ]"] / table.sd["beta[educ]"])
    assert found["condition[outcome]"] == pytest.approx(np.linalg.cond(x))
    best = {name: value[int(found.best_chain), int(found.best_draw)] for name, value in fit.draws.items()}
    assert found["best[sigma]"] == best["sigma"]
    assert found.max_log_likelihood == pytest.approx(jr.log_likelihood(fit.model, best), abs=1e-8)
    assert -3821 < found.max_log_likelihood < -3819.094559
    with pytest.raises(jr.InputError, match="needs a fit"):
        tobit_statistics(fit.model)


@pytest.mark.slow
def test_the_likelihood_given_the_unit_effects_is_the_papers(holloway_fit):
    fit = shortened(holloway_fit, 5)
    model, p, table = fit.model, fit.pooled, fit.model.table
    g = next(latent.blocks(model, p, fit.generator())).effects[:, table.household - 1]
    x, f = (model.info.designs[key].matrix for key in ("beta", "beta_aux"))
    sigma, sigma_aux, rho, threshold = (p[name][:, None] for name in ("sigma", "sigma_aux", "rho", "threshold"))
    y, error = table.sales.to_numpy(), table.production.to_numpy() - p["beta_aux"] @ f.T - g
    law = stats.norm(p["beta"] @ x.T + rho * sigma / sigma_aux * error, sigma * np.sqrt(1 - rho**2))
    logs = stats.norm.logpdf(error, 0, sigma_aux) + np.where(y > 0, law.logpdf(y), law.logcdf(threshold))
    found = tobit_statistics(fit)
    assert found.max_log_likelihood_given_effects == pytest.approx(logs.sum(axis=1).max())
    assert found["condition[frontier]"] == pytest.approx(1)


def test_loo_has_a_term_for_each_row_and_about_the_number_of_parameters(mroz_fit):
    result = jr.loo(shortened(mroz_fit))
    assert result.n_data_points == 753
    assert 8 < (result.p_loo if hasattr(result, "p_loo") else result.p) < 12


def test_the_figures_that_apply_are_made(holloway_fit, mroz_fit):
    paper, plain = (Posterior(fit.model, fit.pooled, (), 0.9, fit.generator()) for fit in (holloway_fit, mroz_fit))
    figures = paper.model.results.figures
    assert {kind: len(make(paper).panels) for kind, make in figures.items()} == {
        "distances": 5,
        "marginal": 2,
        "participation": 1,
        "unit_effects": 1,
    }
    curve = figures["distances"](plain, terms="educ").panels[0].layers[1]
    assert len(curve.x) == 10 and np.all(
        (curve.lower > 0) & (curve.lower < curve.median) & (curve.median < curve.upper)
    )
    with pytest.raises(NothingToShow):
        figures["unit_effects"](plain)
    assert "325 of the 753" in plain.model.results.describe(plain.model).model
