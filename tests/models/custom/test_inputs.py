"""What a faulty model is told, and the forms that data may take."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.distributions import constraints

import jaxroy as jr

Y = np.array([0.5, 1.0, 2.0])


def normal(p, data):
    return -(((data["y"] - p["mu"]) / p["sigma"]) ** 2 / 2 + jnp.log(p["sigma"])).sum()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": {"mu": 0.0, "sigma": -1.0}}, r"not finite at the start, where sigma = -1\.\. "),
        ({"data": {"y": np.array([1.0, np.nan, 2.0])}}, "missing or infinite values in y"),
        ({"start": {"mu": np.nan, "sigma": 1.0}}, "start of mu must be a finite number"),
        ({"start": {"mu": [0.0, 0.0], "sigma": 1.0}}, r"mu of shape \(2,\)"),
        ({"start": {"mu": 0.0}}, "KeyError: 'sigma'"),
        ({"start": [0.0, 1.0]}, "by name"),
        ({"start": [{"mu": 0.0, "sigma": 1.0}, {"mu": 0.0}]}, "sigma differs"),
        ({"start": {"mu": True, "sigma": 1.0}}, "mu starts as True or False, so it is discrete"),
        ({"start": {"mu": 0.0, "sigma": 1.0, "spare": 0.0}}, "no slope in spare"),
        ({"constraints": {"sigma": constraints.interval(2.0, 3.0)}}, "sigma = 1. must lie strictly inside"),
        ({"constraints": {"sigm": constraints.positive}}, "Did you mean 'sigma'"),
        ({"constraints": {"sigma": "positive"}}, "constraint on sigma"),
        ({"constraints": {"sigma": constraints.positive_integer}}, "sigma is discrete"),
        ({"constraints": {"sigma": constraints.simplex}}, r"sigma has the shape \(\)"),
        ({"log_density": lambda p, data: -((data["y"] - p["mu"]) ** 2)}, r"shape \(3,\), like y"),
        ({"log_density": lambda p, data: None}, "one number, not None"),
        ({"log_density": lambda p, data: normal(p, data).astype("float32")}, "float32"),
        ({"log_density": lambda p, data: jnp.asarray(data["y"])[p["mu"]] * p["sigma"]}, "needs mu to be a whole"),
        ({"log_density": lambda p, data: p["mu"] if p["mu"] > 0 else 0.0}, "jnp.where"),
        ({"derived": lambda p, data: {"mu": 1.0}}, "new names"),
        ({"blocks": {"mu": 3}}, "'mu' is a int"),
    ],
)
def test_a_faulty_density_is_refused_by_name(options, message):
    options = {"log_density": normal, "data": {"y": Y}, "start": {"mu": 0.0, "sigma": 1.0}} | options
    with pytest.raises(jr.InputError, match=message):
        jr.custom(**options)


def discrete():
    numpyro.sample("k", dist.Poisson(3.0))


def subsampled():
    with numpyro.plate("rows", 3, subsample_size=2):
        numpyro.sample("a", dist.Normal())


def subsampled_in_a_scan():
    scan(lambda carry, _: (carry, subsampled()), 0.0, None, length=2)


def frozen():
    numpyro.sample("y", dist.Normal(numpyro.sample("a", dist.Normal()), numpyro.param("sigma", 1.0)), obs=Y)


def imputed():
    numpyro.sample("y", dist.Normal(numpyro.sample("a", dist.Normal())).expand([3]), obs=Y, obs_mask=Y < 2)


def column():
    numpyro.sample("y", dist.Normal(numpyro.sample("a", dist.Normal()) * Y), obs=Y[:, None])


def too_short():
    numpyro.sample("y", dist.Normal(numpyro.sample("a", dist.Normal()) * Y), obs=Y[:2])


def outside(y=-Y):
    numpyro.sample("y", dist.Exponential(jnp.exp(numpyro.sample("a", dist.Normal()))), obs=y)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (discrete, "site k is discrete"),
        (subsampled, "plate rows subsamples"),
        (subsampled_in_a_scan, "plate rows subsamples"),
        (frozen, "sigma is a numpyro.param"),
        (imputed, "site y has an obs_mask"),
        (column, r"site y has data of the shape \(3, 1\)"),
        (too_short, r"site y has the shape \(2,\)"),
        (outside, "site y is not finite"),
        (lambda: None, "no parameter"),
        (lambda y: None, "missing a required argument: 'y'"),
        ("model", "needs a model function"),
    ],
)
def test_a_faulty_numpyro_model_is_refused_by_name(model, message):
    with pytest.raises(jr.InputError, match=message):
        jr.from_numpyro(model)


@pytest.mark.parametrize(
    ("data", "column"),
    [
        (pd.DataFrame({"y": Y, "name": list("abc")}), lambda data: data["y"][: len(data)]),
        (pd.DataFrame({"y": Y}), lambda data: data.y.to_numpy()),
        ({"y": Y.tolist()}, lambda data: data["y"][data["y"] > 0]),
        ((pd.Series(Y, dtype="float32"), 3), lambda data: data[0][: data[1]]),
    ],
    ids=["frame", "methods of a frame", "values needed", "series and count"],
)
def test_data_may_take_any_usual_form(data, column):
    model = jr.custom(lambda p, data: -jnp.sum((column(data) - p["mu"]) ** 2), data, start={"mu": 0.0})
    assert jr.log_density(model)[0](np.ones(1)) == -1.25 and model.rows.used == 3
