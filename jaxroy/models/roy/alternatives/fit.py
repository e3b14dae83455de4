"""Those equations fitted to a table, and the mean outcome under each alternative among those who chose each.

Without confounding those means are doubly robust instead, from the contrast of each pair of alternatives.
"""

import dataclasses
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from jaxroy.data.formulas.design import Design
from jaxroy.data.survey import Survey
from jaxroy.models.parts.design_based.control_fit import ADDED
from jaxroy.models.parts.design_based.doubly_robust import TwoGroups, controls, two_groups
from jaxroy.models.parts.design_based.fit import IDENTIFIED, Bounds, outcome_bounds
from jaxroy.models.parts.design_based.flexible import Expansion, Widening, expand, no_expansion, widening
from jaxroy.models.parts.linear import least_squares
from jaxroy.models.parts.selection.checks import arm_scales, refuse_exact_fit
from jaxroy.models.parts.selection.covariate_columns import Columns
from jaxroy.models.roy.alternatives.equations import LOGIT, TWO_STEPS, Observations, taste_slopes, tastes, utilities
from jaxroy.models.spec import Draws
from jaxroy.moments.equations import Ridge, jacobian, solve, total
from jaxroy.moments.influence import Influence, linear_draws, linearise
from jaxroy.moments.survey_designs import under_design

_VAGUE, _LOGIT_SCALE = 2.5, 1.65  # a prior SD on a standardised term; and a logit's scale over a probit's
# The prior SDs of an outcome's loadings on the tastes about their mean, and of that mean, in residual SDs. Only the
# logit's curvature identifies the mean, which Dubin and McFadden set to zero.
_OMEGA, _MEAN_OMEGA = 3.0, 0.3
_ADDED = 2.0  # the added terms' prior SDs are this much wider than for two arms, which have an index's curves too


class Recipe(NamedTuple):
    columns: Columns
    expansion: Expansion
    outcome: Widening
    choice: Widening

    def terms(self, matrices: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """x and z, from the columns of the outcome's formula, twice, and of the choice's."""
        added = self.expansion.at(self.columns.covariates(matrices))
        return self.outcome.at(matrices[0], added), self.choice.at(matrices[2], added)


@dataclass(frozen=True, eq=False)
class AlternativesFit:
    """Inner parameters are each gamma but the base's, and then each beta and omega, for the outcome over `scale`."""

    recipe: Recipe
    data: Observations
    scale: float
    bounds: Bounds
    survey: Survey
    influence: Influence
    pairs: dict[tuple[int, int], TwoGroups]  # empty with confounding

    @property
    def count(self) -> int:
        return int(self.data.chosen.shape[1])

    def draw(self, count: int, rng: np.random.Generator) -> Draws:
        gamma, theta = self.split(linear_draws(self.influence, count, rng))
        outcome, choice = self.recipe.outcome, self.recipe.choice
        beta, added, omega = np.split(theta, [outcome.own, outcome.width], axis=2)
        shrunk = np.hstack([part.reshape(count, -1) for part in (gamma[..., choice.own :], added)])
        draws = {"beta": outcome.basis.to_user(self.scale * beta), "omega": self.scale * omega, ADDED: shrunk}
        draws["gamma"] = choice.basis.to_user(gamma[..., : choice.own])
        return draws | ({IDENTIFIED: self._contrasted(self.survey.weights, count, rng)} if self.pairs else {})

    def split(self, inner: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Draws by alternatives by columns: of z, and of x and the tastes."""
        gamma, theta = np.split(inner, [(self.count - 1) * self.recipe.choice.width], axis=1)
        return gamma.reshape(len(inner), self.count - 1, -1), theta.reshape(len(inner), self.count, -1)

    def coefficients(self, draws: Draws) -> tuple[np.ndarray, np.ndarray]:
        """Those of `split` again."""
        outcome, choice, count = self.recipe.outcome, self.recipe.choice, len(draws["beta"])
        sizes = (self.count - 1, choice.width - choice.own), (self.count, outcome.width - outcome.own)
        parts = np.split(draws.get(ADDED, np.zeros((count, 0))), [np.prod(sizes[0])], axis=1)
        to_choice, to_outcome = (part.reshape(count, *size) for part, size in zip(parts, sizes, strict=True))
        omega = draws.get("omega", np.zeros((count, self.count, 0))) / self.scale
        theta = np.dstack([outcome.basis.to_inner(draws["beta"]) / self.scale, to_outcome, omega])
        return np.dstack([choice.basis.to_inner(draws["gamma"]), to_choice]), theta

    def means(self, draws: Draws, rows: np.ndarray | None = None, rng: np.random.Generator | None = None) -> np.ndarray:
        """E[y_j | d = k] over those rows: draws by j by k. NaN where none of them chose k."""
        weights = self.weights_of(rows)
        if self.pairs and rows is None:
            return draws[IDENTIFIED]
        if self.pairs and rng and ((weights > 0) @ self.data.chosen).min() > 1:
            return self._contrasted(weights, len(draws["beta"]), rng)
        return self.bounds.clip(
            self.scale * modelled_means(*self.coefficients(draws), self.at_estimate, self.data, weights)
        )

    @property
    def at_estimate(self) -> np.ndarray:
        return self.split(self.influence.estimate[None])[0][0]

    def weights_of(self, rows: np.ndarray | None) -> np.ndarray:
        weights = self.survey.weights
        return weights if rows is None else weights * np.bincount(rows, minlength=len(weights))

    def _contrasted(self, weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        y = self.scale * self.data.y

        def influence_of(one_way: Survey) -> Influence:
            found = [
                groups.one_way(
                    np.column_stack([y, y * (groups.group == 0)]), weights * (groups.survey.weights > 0), one_way
                ).influence
                for groups in self.pairs.values()
            ]
            estimate, corrected, df, unseen, *_ = zip(*found, strict=True)
            return Influence(np.concatenate(estimate), np.hstack(corrected), float(np.min(df)), block_diag(*unseen))

        # By pair and by its population: y_1 - y_0, and -y_0.
        contrasts = linear_draws(under_design(self.survey, influence_of), count, rng).reshape(count, -1, 2, 2)
        means = np.empty((count, self.count, self.count))
        for (j, k), (first, second) in reversed([*zip(self.pairs, np.moveaxis(contrasts, 0, -1), strict=True)]):
            means[:, j, j], means[:, k, j] = -first[1], first[0] - first[1]
            means[:, j, k], means[:, k, k] = -second[1], second[0] - second[1]
        return self.bounds.clip(means)


def modelled_means(
    gamma: np.ndarray, theta: np.ndarray, estimate: np.ndarray, data: Observations, weights: np.ndarray
) -> np.ndarray:
    """Draws by outcomes by choices. The mean tastes are expanded about the logit's `estimate`, as the draws are."""
    with np.errstate(invalid="ignore"):
        shares = data.chosen.T * weights / (weights @ data.chosen)[:, None]
    found, index = theta[..., : data.x.shape[1]] @ (shares @ data.x).T, utilities(estimate, data.z)
    if (omega := theta[..., data.x.shape[1] :]).size:
        slopes = np.array([[(data.z.T * own) @ moves for moves in taste_slopes(index, data.chosen)] for own in shares])
        moved = np.tensordot(gamma - estimate, slopes, ((1, 2), (1, 2)))
        found += omega @ (shares @ tastes(index, data.chosen) + moved).mT
    return np.asarray(found)


def fit_alternatives(
    y: np.ndarray,
    chosen: np.ndarray,
    designs: Sequence[Design],
    columns: Columns,
    survey: Survey,
    confounding: bool,
    flexible: bool,
) -> AlternativesFit:
    matrices, weights, count = [design.matrix for design in designs], survey.weights, chosen.shape[1]
    covariates, scale = columns.covariates(matrices), float(y.std())
    expansion = (
        expand(covariates, np.column_stack([y, chosen]), columns.lacking)
        if flexible
        else no_expansion(len(columns.names))
    )
    added = expansion.at(covariates)
    recipe = Recipe(columns, expansion, widening(matrices[0], added, weights), widening(matrices[2], added, weights))
    (x, z), own = recipe.terms(matrices), recipe.outcome.own
    spreads = arm_scales(*np.array([least_squares(x[rows, :own], y[rows] / scale)[1:] for rows in chosen.T > 0]).T)
    refuse_exact_fit(spreads.max(keepdims=True), 1e-7, remedy="is not among its own terms")
    spreads = np.maximum(spreads, 0.02 * spreads.max())
    data = Observations(chosen, z, x, y / scale, chosen @ spreads**-2)

    # Each alternative's coefficients, the base's too, have one prior, so that no result depends on which is the base.
    choice_sd = _LOGIT_SCALE * np.where(np.arange(z.shape[1]) < recipe.choice.own, _VAGUE, 1.0)
    choice_prior = Ridge(
        np.zeros((count - 1) * len(choice_sd)), np.kron(2 * (np.eye(count - 1) - 1 / count), np.diag(choice_sd**-2))
    )
    gamma = np.asarray(solve(LOGIT, weights, data, choice_prior, choice_prior.mean))
    tastes_count = count * confounding
    loadings = (np.eye(tastes_count) - 1 / count) / _OMEGA**2 + 1 / (count * _MEAN_OMEGA) ** 2
    shrunk = block_diag(np.eye(x.shape[1] - own) / _ADDED**2, loadings)
    level = np.pad(x[:, :own].mean(axis=0) * np.average(data.y, weights=weights), (0, len(shrunk)))
    precisions = (block_diag(np.eye(own) / _VAGUE**2, shrunk / spread**2) for spread in spreads)
    prior = Ridge(np.append(choice_prior.mean, np.tile(level, count)), block_diag(choice_prior.precision, *precisions))
    estimate, later = np.append(gamma, np.tile(level, count)), slice(len(gamma), None)
    slopes = prior.precision - jacobian(TWO_STEPS, estimate, weights, data)  # one step solves a regression
    estimate[later] += np.linalg.solve(slopes[later, later], total(TWO_STEPS, estimate, weights, data)[later])

    def targets(inner: np.ndarray) -> np.ndarray:
        gammas, thetas = (
            inner[:, : len(gamma)].reshape(len(inner), count - 1, -1),
            inner[:, later].reshape(len(inner), count, -1),
        )
        means = modelled_means(gammas, thetas, gamma.reshape(count - 1, -1), data, weights)
        return (np.diagonal(means, axis1=1, axis2=2) - means[:, 0])[:, 1:]

    moments = TWO_STEPS._replace(solve=lambda *_: estimate)
    found = under_design(survey, lambda one_way: linearise(moments, data, one_way, estimate, prior, targets))
    influence, pairs = Influence(estimate, np.zeros((0, len(estimate))), found.df, found.covariance), {}
    given = controls(covariates, added, weights)
    for j, k in () if confounding else itertools.combinations(range(count), 2):
        among = dataclasses.replace(survey, weights=weights * (chosen[:, j] + chosen[:, k]))
        pairs[j, k] = two_groups(chosen[:, k] > 0, given, among)
    return AlternativesFit(recipe, data, scale, outcome_bounds(y), survey, influence, pairs)
