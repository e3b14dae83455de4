"""Tied, extreme and sparsely recorded columns, and the two-step model that ties lead to."""

import math

import numpy as np
import pytest
from scipy import stats

import jaxroy as jr

TABLE = jr.simulate("panel_roy", n=150, periods=3, random=1)
BINARY = TABLE.assign(y=(TABLE.y > TABLE.y.median()).astype(int))


def build(table, **options):
    return jr.panel_roy(table, **{"outcome": "y ~ v1", "selection": "d ~ z", "unit": "id", "time": "t"} | options)


def binary_panel(seed, n=1500, periods=4):
    """Selection moves every period's outcome, and treatment adds 0.2 to the chance of a yes."""
    rng = np.random.default_rng(seed)
    table = jr.simulate("panel_roy", n=n, periods=periods, random=0, seed=seed)[["id", "t", "z"]]
    u, level = rng.standard_normal((2, n)).repeat(periods, axis=1)
    d = table.z + u > 0
    return table.assign(d=d, y=(rng.random(len(u)) < 0.4 + 0.2 * d + 0.12 * u + 0.05 * level).astype(int))


@pytest.mark.parametrize(
    ("y", "words"),
    [
        (BINARY.y, "yes-or-no"),
        (np.random.default_rng(0).poisson(1.5, len(TABLE)), "discrete"),
        (TABLE.y.clip(lower=TABLE.y.quantile(0.2)), "ties"),
        (TABLE.y.mask((TABLE.d == 1) & (TABLE.index % 8 == 0), 9.0), "treated rows"),
        (TABLE.y.mask(TABLE.id % 3 == 0, TABLE.groupby("id").y.transform("first")), "every period"),
    ],
)
def test_a_tied_outcome_gets_the_two_step_model(y, words):
    model = build(TABLE.assign(y=y))
    assert words in model.warnings[0]
    assert (model.options["errors"], "nu" in model.dims) == ("two-step", False)
    assert jr.panel_roy(model.table, **model.options).measure == model.measure != build(TABLE).measure


@pytest.mark.parametrize("options", [{"ties": "keep"}, {"nu": math.inf}, {"nu": 30}])
def test_a_model_that_the_user_chose_is_kept_with_the_remedy(options):
    model = build(BINARY, **options)
    assert model.options["errors"] == "joint"
    assert 'errors="two-step"' in model.warnings[0]


def test_a_fixed_nu_that_would_collapse_is_replaced():
    assert build(BINARY.assign(y=BINARY.y * (TABLE.id % 4 == 0)), nu=4).options["errors"] == "two-step"


def test_a_period_without_variation_restricts_the_covariance():
    table = BINARY.assign(y=BINARY.y * (TABLE.t > 1))
    assert build(table).options["covariance"] == "restricted"
    assert 'Use covariance="restricted"' in build(table, ties="keep").warnings[1]


@pytest.mark.slow
def test_the_two_step_model_finds_the_effect_on_a_binary_outcome():
    fit = jr.sample(build(binary_panel(0), outcome="y ~ 1", covariance="restricted"), chains=2, draws=300)
    effects = jr.effects(fit, qte=0.5, original_scale=True)
    assert effects.loc["ate", "mean"] == pytest.approx(0.2, abs=0.06)  # the plain difference is 0.33
    for name in ("qte[1,0.5]", "qte_original[1,0.5]", "ate_original"):
        assert math.isnan(effects.loc[name, "median"])
        assert "only the means" in effects.loc[name, "note"]
    with pytest.raises(jr.InputError, match="Gibbs sweep"):
        jr.sample(fit.model, method="gibbs")
    with pytest.raises(jr.InputError, match="Gibbs sweep"):
        jr.evidence(fit, method="chib")


def test_the_two_step_likelihood_is_a_probit_times_a_normal():
    table = BINARY.drop(index=[1, 5, 6])
    sigma, rho = np.array([[0.4, 0.5, 0.6], [0.3, 0.5, 0.4]]), np.array([[0.9, 0.8, -0.5], [0.1, 0.3, 0.7]])
    expected = 0.0
    for _, rows in table.groupby("id"):
        arm, t = rows.d.iloc[0], rows.t.to_numpy() - 1
        m = (2 * arm - 1) * (0.1 + rows.z.iloc[0])
        mean = 0.2 * arm + 0.3 * rows.v1 + (sigma * rho)[arm, t] * (2 * arm - 1) * stats.norm.pdf(m) / stats.norm.cdf(m)
        expected += stats.norm.logcdf(m) + stats.multivariate_normal.logpdf(
            rows.y, mean, np.diag(sigma[arm, t] ** 2) + 0.1
        )
    point = {"beta0": [0, 0.3], "beta1": [0.2, 0.3], "gamma": [0.1, 1], "D": [[0.1]]}
    point |= {"sigma0": sigma[0], "sigma1": sigma[1], "rho0": rho[0], "rho1": rho[1]}
    assert jr.log_likelihood(build(table), point) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("period", [1, 3])
def test_columns_recorded_once_are_carried_through_the_unit(period):
    whole = TABLE.assign(site=np.where(TABLE.v2, "north", "south"))
    sparse = whole.assign(**{name: whole[name].where(whole.t == period) for name in ("d", "z", "site")})
    model = build(sparse.assign(y=sparse.y.mask(sparse.index == period - 1)), selection="d ~ z + site")
    assert "carried" in model.warnings[0]
    assert (model.table == build(whole.drop(index=period - 1), selection="d ~ z + site").table).all(axis=None)


def test_other_missing_values_drop_their_rows():
    assert build(TABLE.assign(z=TABLE.z.mask(TABLE.index == 1))).rows.reasons == {"z": 1}


@pytest.mark.parametrize("kept", [TABLE.d == 1, TABLE.t == 1])
def test_a_refusal_names_the_missing_values_behind_it(kept):
    with pytest.raises(jr.InputError, match=r"missing.*v1"):
        build(TABLE.assign(v1=TABLE.v1.where(kept)))


def test_an_extreme_value_is_named_with_its_row():
    with pytest.raises(jr.InputError, match="row 7"):
        build(TABLE.assign(y=TABLE.y.mask(TABLE.index == 7, 1e12)))
    assert "row 7" in build(TABLE.assign(y=TABLE.y.mask(TABLE.index == 7, 99999))).warnings[0]
    assert "z is 99999 in row 6" in build(TABLE.assign(z=TABLE.z.mask(TABLE.id == 3, 99999))).warnings[0]


def test_the_original_scale_does_not_depend_on_the_base_of_the_log():
    table, found = TABLE.assign(wage=np.exp(TABLE.y / 10)), []
    for outcome in ("log(wage) ~ v1", "log10(wage) ~ v1"):
        model = build(table, outcome=outcome, nu=math.inf)
        draws = model.family.constrain(model, model.family.problem(model).starts)
        effects = model.results.effects(model, draws, None, qte=0.5, original_scale=True)
        found.append([effect.draws for effect in effects if "original" in effect.name])
    np.testing.assert_allclose(*found, rtol=1e-4)
