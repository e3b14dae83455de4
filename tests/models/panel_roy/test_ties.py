"""Tied, extreme and sparsely recorded columns, under the likelihood."""

import math

import numpy as np
import pytest

import jaxroy as jr

TABLE = jr.simulate("panel_roy", n=150, periods=3, random=1)
BINARY = TABLE.assign(y=(TABLE.y > TABLE.y.median()).astype(int))


def build(table, **options):
    given = {"outcome": "y ~ v1", "selection": "d ~ z", "unit": "id", "time": "t", "errors": "joint"}
    return jr.panel_roy(table, **given | options)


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
def test_a_tied_outcome_gets_the_plain_calls_estimator(y, words):
    model = build(TABLE.assign(y=y))
    assert words in model.warnings[0]
    assert (model.options["errors"], "nu" in model.dims) == ("semiparametric", False)
    assert jr.panel_roy(model.table, **model.options).dims == model.dims != build(TABLE).dims


@pytest.mark.parametrize("options", [{"ties": "keep"}, {"nu": math.inf}, {"nu": 30}])
def test_a_model_that_the_user_chose_is_kept_with_the_remedy(options):
    model = build(BINARY, **options)
    assert model.options["errors"] == "joint"
    assert "plain call" in model.warnings[0]


def test_a_fixed_nu_that_would_collapse_is_replaced():
    assert build(BINARY.assign(y=BINARY.y * (TABLE.id % 4 == 0)), nu=4).options["errors"] == "semiparametric"


def test_a_period_without_variation_restricts_the_covariance():
    table = BINARY.assign(y=BINARY.y * (TABLE.t > 1))
    assert build(table, nu=math.inf).options["covariance"] == "restricted"
    assert 'Use covariance="restricted"' in build(table, ties="keep").warnings[1]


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
    for name, rows, words in (("y", TABLE.index == 7, "row 7"), ("z", TABLE.id == 3, "z is 99999 in row 6")):
        with pytest.warns(jr.JaxroyWarning, match=words):
            model = build(TABLE.assign(**{name: TABLE[name].mask(rows, 99999)}))
        assert "dwarfs" in model.warnings[0] and "99999" not in model.warnings[0]


def test_the_original_scale_does_not_depend_on_the_base_of_the_log():
    table, found = TABLE.assign(wage=np.exp(TABLE.y / 10)), []
    for outcome in ("log(wage) ~ v1", "log10(wage) ~ v1"):
        model = build(table, outcome=outcome, nu=math.inf)
        draws = model.family.constrain(model, model.family.problem(model).starts)
        effects = model.results.effects(model, draws, None, qte=0.5, original_scale=True)
        found.append([effect.draws for effect in effects if "original" in effect.name])
    np.testing.assert_allclose(*found, rtol=1e-4)
