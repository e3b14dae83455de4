"""One small table that every family can take, and what it means for two models to be the same."""

import math

import jax
import numpy as np
import pandas as pd
import pytest

import jaxroy as jr

every_family = pytest.mark.parametrize("kind", jr.FAMILIES)
TREATMENTS = {"roy": "d", "panel_roy": "d", "twfe": "post", "heckman": "d"}


def sample_table(units=60, periods=4):
    rng = np.random.default_rng(0)
    rows = units * periods
    z = rng.normal(size=units).round(2)
    d = (1.2 * z + rng.normal(size=units) > 0).astype(int)
    table = pd.DataFrame(
        {"unit": np.repeat(np.arange(units) + 1, periods), "year": np.tile(2001 + np.arange(periods), units)}
    )
    table = table.assign(z=np.repeat(z, periods), d=np.repeat(d, periods), x=rng.normal(size=rows).round(3))
    table["post"] = table.d * (table.year >= 2003)
    table["income"] = (rng.lognormal(11, 1.5, rows)).round(2)
    table["region"] = rng.choice(["north", "south", "west"], rows)
    table["y"] = np.maximum(0, 0.6 + table.x + table.d + rng.normal(size=rows)).round(3)
    return table


def options(kind, terms="x + income + region", outcome="y", treatment=None):
    treatment = treatment or TREATMENTS.get(kind)
    own = {
        "roy": {"selection": f"{treatment} ~ z", "nu": math.inf},
        "panel_roy": {"selection": f"{treatment} ~ z", "unit": "unit", "time": "year", "nu": math.inf},
        "tobit": {},
        "hurdle": {"errors": "cragg"},
        "heckman": {"selection": f"{treatment} ~ z", "nu": math.inf},
        "twfe": {"treatment": treatment, "unit": "unit", "time": "year"},
    }
    return {"outcome": f"{outcome} ~ {terms}", **own[kind]}


def build(kind, data, *args, **changes):
    return getattr(jr, kind)(data, **options(kind, *args, **changes))


def build_likelihood(kind, data, *args):
    return getattr(jr, kind)(data, **options(kind, *args), **({"errors": "ar1"} if kind == "twfe" else {}))


def assert_same_arrays(model, other, atol=1e-7):
    """What the sampler sees, and so the posterior."""
    (first, structure), (second, other_structure) = (jax.tree.flatten(item.data) for item in (model, other))
    assert structure == other_structure
    for left, right in zip(first, second, strict=True):
        if np.asarray(left).dtype.kind == "U":
            np.testing.assert_array_equal(left, right)
        else:
            np.testing.assert_allclose(np.asarray(left, float), np.asarray(right, float), atol=atol, rtol=1e-6)


def assert_same_model(model, other):
    assert model.coords == other.coords
    assert_same_arrays(model, other)
    for name in {"y", "x", "income"} & set(model.table) & set(other.table):  # those arrays hide a change of units
        np.testing.assert_allclose(model.table[name], other.table[name])


def with_cell(table, column, row, value):
    cells = table[column].astype(object).copy()
    cells[row] = value
    return table.assign(**{column: cells})


def warned(model, *words):
    """As announced, with the part that is never saved."""
    return any(all(word in f"{found.warning} {found.private}" for word in words) for found in model.findings)
