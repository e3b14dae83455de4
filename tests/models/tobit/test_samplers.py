import numpy as np
import pytest
from scipy import stats

import jaxroy as jr
from tests.checks import assert_agree, assert_recovers, compilations


def test_the_papers_shape_converges_by_default_and_recovers_the_truth(holloway_fit):
    table, truth = jr.summary(holloway_fit), jr.simulate("tobit", design="holloway").attrs["truth"]
    assert holloway_fit.model.rows.used == 204
    assert "threshold" in table.index
    assert holloway_fit.converged
    assert not holloway_fit.warnings
    assert table.r_hat.max() < 1.01
    weak = ["delta[ilukura]", "delta[mirti]", "omega"]  # 68 households say little of the frontier's law
    assert_recovers(holloway_fit, truth, jr.summary(holloway_fit).index.drop(weak))
    assert_recovers(holloway_fit, truth, weak, widest=2.5)
    effects = jr.effects(holloway_fit, level=0.9999)
    own = effects[(effects.note == "") & ~effects.index.str.contains("_two_part")]
    assert len(own) > 10 and all(row.lower < truth[name] < row.upper for name, row in own.iterrows())


@pytest.mark.slow
def test_auto_and_gibbs_agree_on_the_papers_model(holloway_fit):
    assert_agree(holloway_fit, jr.sample(holloway_fit.model, method="gibbs"))


@pytest.mark.slow
def test_auto_and_nuts_agree_on_the_papers_model(holloway_fit):
    assert_agree(holloway_fit, jr.sample(holloway_fit.model, method="nuts"))


@pytest.mark.slow
def test_the_three_methods_agree_on_mroz(mroz_fit):
    assert_agree(mroz_fit, *(jr.sample(mroz_fit.model, method=method) for method in ("gibbs", "nuts")))


@pytest.mark.slow
@pytest.mark.parametrize(
    "design",
    [{"n": 300, "threshold": 0.5}, {"n": 80, "effects": "normal", "omega": 2.0, "missing": 0.3}],
    ids=["threshold", "random effects"],
)
def test_auto_and_gibbs_agree_and_recover_the_truth(design):
    table = jr.simulate("tobit", **design)
    model = jr.tobit(table, **table.attrs["model"])
    fit = jr.sample(model)
    assert_recovers(fit, table.attrs["truth"])
    assert_agree(fit, jr.sample(model, method="gibbs", thin=10))


def test_other_data_of_the_same_shape_compile_nothing(holloway_fit):
    table = jr.simulate("tobit", design="holloway", seed=5)
    model = jr.tobit(table, **table.attrs["model"])
    assert model.data.layout.censored != holloway_fit.model.data.layout.censored
    with compilations() as seen:
        assert jr.sample(model).converged
    assert not seen


def test_a_change_of_units_rescales_the_fit(mroz_fit):
    table = mroz_fit.model.table
    table = table.assign(hours=table.hours * 1e6, educ=table.educ * 1e-6)
    fit = jr.sample(jr.tobit(table, **mroz_fit.model.options), draws=5000)
    ratio = jr.summary(fit)["median"] / jr.summary(mroz_fit)["median"]
    np.testing.assert_allclose(ratio, np.where(ratio.index == "beta[educ]", 1e12, 1e6), rtol=1e-4)


def test_the_evidence_is_the_mean_likelihood_under_the_prior(mroz_fit):
    """A prior about as tight as the likelihood makes that plain average usable."""
    table, draws = mroz_fit.model.table, mroz_fit.pooled
    beta = {"mean": draws["beta"].mean(axis=0), "cov": np.cov(draws["beta"].T) / 2}
    prior = {"beta": beta, "sigma": {"df": 400, "scale": 400 * 1100.0**2}}
    model = jr.tobit(table, mroz_fit.model.options["outcome"], prior=prior)
    p, y = model.family.draw_prior(model, 4000, np.random.default_rng(0)), table.hours.to_numpy()
    mean, sd = p["beta"] @ model.info.designs["beta"].matrix.T, p["sigma"][:, None]
    logs = stats.norm.logcdf(0, mean[:, y == 0], sd).sum(axis=1)
    logs += stats.norm.logpdf(y[y > 0], mean[:, y > 0], sd).sum(axis=1)
    expected = np.log(np.mean(np.exp(logs - logs.max()))) + logs.max()
    assert jr.evidence(jr.sample(model)).log_marginal_likelihood == pytest.approx(expected, abs=0.06)


@pytest.mark.slow
def test_calibration_gives_uniform_ranks_for_the_papers_model(holloway_fit):
    """Tight priors keep the simulated samples near the paper's shape; the programs are those of the shared fit."""
    table, options = holloway_fit.model.table, holloway_fit.model.options
    centre = {name: value.mean(axis=0) for name, value in holloway_fit.pooled.items()}
    prior = {key: {"mean": centre[key], "sd": np.abs(centre[key]) / 10} for key in ("beta", "beta_aux")}
    prior |= {"delta": {"mean": -0.5, "sd": 0.5}, "omega": {"scale": 1.0}, "threshold": {"upper": 1.0}}
    options = options | {"prior": prior | {"sigma": {"df": 12, "scale": [25.0, 6.0]}}}
    model, rng, ranks = jr.tobit(table, **options), np.random.default_rng(0), []
    for seed in range(10):
        truth = model.family.draw_prior(model, 1, rng)
        outcomes = {name: value[0] for name, value in model.results.replicate(model, truth, rng).items()}
        fit = jr.sample(jr.tobit(table.assign(**outcomes), **options), draws=50, seed=seed)
        assert fit.model.prior == model.prior
        ranks += [np.ravel((fit.pooled[name] < truth[name]).mean(axis=0)) for name in truth]
    assert stats.kstest(np.concatenate(ranks), "uniform").pvalue > 1e-3
