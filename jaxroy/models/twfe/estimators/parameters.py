"""What a fit of the means holds, and its draws: of the effects and the slopes, and of no unit."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxroy.data.formulas.formula import Equation
from jaxroy.data.options import check_keys, check_number
from jaxroy.models.spec import Draws, Model
from jaxroy.models.twfe.estimators.columns import Columns
from jaxroy.models.twfe.estimators.imputation import Imputed
from jaxroy.models.twfe.estimators.regression import Linear, Regression, Solution
from jaxroy.models.twfe.estimators.shocks import Parts, Shocks
from jaxroy.models.twfe.estimators.variance import Estimates, Grouping, find_shocks
from jaxroy.models.twfe.results.info import Info

DIMENSIONS = {
    "beta": "term",
    "effect": "cell",
    "lead": "lead_cell",
    "unidentified_effect": "unidentified_cell",
    "anchored": "anchored_cell",
}


class NormalPrior(NamedTuple):
    places: np.ndarray  # among the estimates
    mean: np.ndarray
    covariance: np.ndarray


class Posterior(NamedTuple):
    """Of the effects in the order of the events; and then of the slopes, or of the effects against other controls."""

    estimates: Estimates
    parameters: np.ndarray  # the name that each is reported under
    prior: NormalPrior | None = None

    def dimensions(self, labels: tuple[str, ...], slopes: tuple[str, ...]) -> tuple[dict, dict]:
        """`Model.dims` and `Model.coords`. Without `labels` there is one effect."""
        names = np.array([*(labels or ("",)), *slopes], dtype=object)
        coords = {axis: tuple(names[self.parameters == name]) for name, axis in DIMENSIONS.items()}
        dims = {name: (axis,) * (bool(labels) or name != "effect") for name, axis in DIMENSIONS.items() if coords[axis]}
        return dims, {axis: coords[axis] for axes in dims.values() for axis in axes}


@dataclass(frozen=True, kw_only=True)
class RegressionInfo(Info):
    slots: np.ndarray  # by row: its position among the effects, or their number
    columns: Columns
    regression: Regression
    solution: Solution
    slopes: np.ndarray  # the places among the columns of the coefficients in "beta"
    slope_scales: np.ndarray
    grouping: Grouping
    residuals: Linear  # without its columns and loadings, which are large
    dispersion: float
    offset: Equation | None
    imputed: Imputed | None

    @cached_property
    def unit_shocks(self) -> tuple[Parts, Shocks]:
        return find_shocks(self.residuals, self.grouping, self.panel.units.codes)

    @cached_property
    def information(self) -> np.ndarray:
        """On each column's coefficient, given the others."""
        return np.asarray(
            self.regression.design.power(2).T @ (self.residuals.information * (self.regression.weights > 0))
        )

    @cached_property
    def unit_means(self) -> np.ndarray:
        """Of the slopes' columns, over each unit's fitted rows."""
        own = self.solution.solver.weighted[:, : self.columns.own : len(self.columns.basis)]
        return np.asarray((own.T @ self.regression.design[:, self.slopes]).toarray() / own.sum(axis=0)[:, None])


RegressionModel = Model[Posterior, RegressionInfo]


def draw(model: Model[Posterior, Info], count: int, rng: np.random.Generator) -> Draws:
    """A prior moves each draw towards one of its own, which is exact for a normal law (Matheron's rule)."""
    estimates, parameters, prior = model.data
    values = estimates.draw(count, rng)
    if prior:
        beside = estimates.covariance[prior.places]
        gaps = rng.multivariate_normal(prior.mean, prior.covariance, count) - values[:, prior.places]
        values += gaps @ np.linalg.solve(beside[:, prior.places] + prior.covariance, beside)
    found = {name: values[:, parameters == name] for name in model.dims}
    return {name: part if model.dims[name] else part[:, 0] for name, part in found.items()}


def gather(model: Model[Posterior, Info], draws: Draws) -> np.ndarray:
    """Draws by effects, in the order of the events."""
    parameters = model.data.parameters[: len(model.info.null)]
    values = np.empty((len(draws["effect"]), len(parameters)))
    for name in np.unique(parameters):
        values[:, parameters == name] = draws[name].reshape(len(values), -1)
    return values


def read_prior(
    prior: object, effects: int, first_slope: int, slopes: dict[str, float], unit: float
) -> tuple[NormalPrior | None, dict]:
    """The prior is flat, unless a table sets it. It covers the first `effects`, and the slopes with these SDs."""
    if not isinstance(prior, Mapping) or not prior.keys() - {"pooling"}:
        return None, {}
    from jaxroy.models.parts import priors  # which imports JAX

    width = check_number("prior.width", prior.get("width", 10.0), above=0)
    given = {"mean": 0.0, "sd": width * unit} | check_keys("prior.effect", prior.get("effect", {}), ("mean", "sd"))
    mean, sd = check_number("prior.effect.mean", given["mean"]), check_number("prior.effect.sd", given["sd"], above=0)
    record = {"effect": {"distribution": "normal", "mean": mean, "sd": sd}} if effects else {}
    places = np.append(np.arange(effects), first_slope + np.arange(len(slopes)))
    found = NormalPrior(places, np.full(len(places), mean), sd**2 * np.eye(len(places)))
    if slopes:
        basis = priors.scaled_basis(unit / np.array([*slopes.values()]))
        beta, record["beta"] = priors.normal_prior("beta", prior.get("beta"), tuple(slopes), basis, inner_sd=width)
        found.mean[effects:] = basis.to_user(beta.mean)
        found.covariance[effects:, effects:] = basis.matrix @ np.linalg.inv(beta.precision) @ basis.matrix.T
    return (found if len(places) else None), record
