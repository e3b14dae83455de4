"""The control functions fitted to a table: their layout, their prior, their estimate and its draws."""

import functools
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.special import factorial, ndtr

from jaxroy.data.formulas.design import Design
from jaxroy.data.survey import Survey
from jaxroy.models.parts.design_based import control_functions as equations
from jaxroy.models.parts.design_based.control_functions import PROBIT, Choices, Form, Observations, suffixes
from jaxroy.models.parts.design_based.control_means import Coefficients, Terms, Totals, arm_means, arm_totals, row_means
from jaxroy.models.parts.design_based.control_terms import Recipe
from jaxroy.models.parts.design_based.flexible import Expansion, Widening, no_expansion, widening
from jaxroy.models.parts.linear import Basis, whitening
from jaxroy.models.parts.priors import Normal, Record, normal_prior, scaled_basis
from jaxroy.models.parts.selection.checks import arm_scales, refuse_exact_fit
from jaxroy.models.parts.selection.covariate_columns import Columns
from jaxroy.models.spec import Draws
from jaxroy.moments.equations import BLOCK, Ridge, solve, take
from jaxroy.moments.influence import Influence, linear_draws, linearise
from jaxroy.moments.survey_designs import under_design
from jaxroy.numerics.arrays import Array
from jaxroy.runtime.row_blocks import stack_of_blocks, sum_of_blocks

ADDED = "flexible"  # the parameter that holds every shrunk coefficient
_MODIFIERS = (1.0, 0.14, 0.07)  # the prior SDs of omega, and of its slopes in h and h^2 - 1, in residual SDs
_VAGUE = 2.5


@dataclass(frozen=True, eq=False)
class ControlFunctions:
    """Inner parameters are gamma, and then each equation's beta and omega for the outcome over `scale`."""

    recipe: Recipe
    terms: Terms  # of the fitted rows
    degree: int  # 0 without confounding
    scale: float
    names: dict[str, tuple[str, ...]]  # the labels of each beta and of gamma
    prior: dict[str, Record]
    influence: Influence

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:
        ends = suffixes(self.recipe.form)
        dims = {f"beta{end}": (f"term{end}",) for end in ends} | {"gamma": ("selection_term",)}
        dims |= {f"omega{end}": ("degree",) for end in ends if self.degree}
        return dims | ({ADDED: ("added_term",)} if len(self._places()[ADDED]) else {})

    @property
    def coords(self) -> dict[str, tuple[str, ...]]:
        counted = {name: tuple(str(k + 1) for k in range(len(places))) for name, places in self._places().items()}
        return {axis: (counted | self.names)[name] for name, (axis,) in self.dims.items()}

    @property
    def gamma(self) -> np.ndarray:
        """The probit's estimate, on the columns of `terms`."""
        return self.influence.estimate[: self.terms.z.shape[1]]

    @functools.cached_property
    def scores(self) -> np.ndarray:
        """Each row's chance of treatment at that estimate."""
        return ndtr(self.terms.z @ self.gamma)

    def totals(self, treated: np.ndarray, shares: np.ndarray) -> Totals:
        return arm_totals(self.gamma, self.degree, self.terms, treated, shares)

    def draw(self, count: int, rng: np.random.Generator) -> Draws:
        return self.named(linear_draws(self.influence, count, rng))

    def named(self, inner: np.ndarray) -> Draws:
        places = self._places()
        return {name: self._basis(name, len(places[name])).to_user(inner[:, places[name]]) for name in self.dims}

    def coefficients(self, draws: Draws) -> Coefficients:
        """On the columns of `terms`."""
        inner, places = np.zeros((len(draws["gamma"]), len(self.influence.estimate))), self._places()
        for name in self.dims:
            inner[:, places[name]] = self._basis(name, len(places[name])).to_inner(draws[name])
        return _split(inner, self.terms, self.degree, self.recipe.form, self.scale, self.influence.estimate)

    def fitted(self, progress: np.ndarray) -> np.ndarray:
        """Each row's E[y | d] at the estimate."""
        estimate = self.influence.estimate
        p = _split(estimate[None], self.terms, self.degree, self.recipe.form, self.scale, estimate)

        def expected(rows: slice) -> np.ndarray:
            means = row_means(p, take(self.terms, rows), progress[rows] > 0)
            return (1 - progress[rows]) * means["y0|d"][0] + progress[rows] * means["y1|d"][0]

        return stack_of_blocks(expected, len(progress))

    def _basis(self, name: str, size: int) -> Basis:
        if name.startswith("beta"):
            return _stretched(self.recipe.widenings[name == "beta1"].basis, self.scale)
        return (
            self.recipe.widenings[2].basis
            if name == "gamma"
            else scaled_basis([self.scale if name != ADDED else 1] * size)
        )

    def _places(self) -> dict[str, np.ndarray]:
        *arms, choice = self.recipe.widenings
        parts = [("gamma", choice.own, choice.width)]
        for end, arm in zip(suffixes(self.recipe.form), arms, strict=False):
            parts += [(f"beta{end}", arm.own, arm.width)]
            parts += [(f"omega{end}", self.degree, self.degree * self.terms.modifiers.shape[1])]
        owners = np.array([name if j < own else ADDED for name, own, width in parts for j in range(width)])
        return {name: np.flatnonzero(owners == name) for name in (*(part[0] for part in parts), ADDED)}


def fit_control_functions(
    y: np.ndarray,
    progress: np.ndarray,
    designs: Sequence[Design],
    columns: Columns,
    expansion: Expansion | None,
    expanded: np.ndarray,
    survey: Survey,
    *,
    form: Form = "separate",
    degree: int = 2,
    prior: Mapping[str, Any] | None = None,
    choice_shares: np.ndarray | None = None,
) -> ControlFunctions:
    """`progress` is each row's expected share of y_1, which is 0 for the untreated. `expansion` makes it flexible.

    `expanded` has its terms on these rows. `prior` may have beta, beta0, beta1, gamma and omega.
    `choice_shares` is as in `Choices`.
    """
    matrices, weights, prior = [design.matrix for design in designs[:3]], survey.weights, prior or {}
    treated, seen = progress > 0, ~np.isnan(y)
    choices = Choices(2.0 * treated - 1, matrices[2], np.ones(len(y)) if choice_shares is None else choice_shares)
    recipe, terms = _lay_out(form, matrices, columns, expansion, expanded, choices, weights, degree)

    shift = (designs[2].equation.response_name,) * (form == "common")
    names = {f"beta{end}": design.names + shift for end, design in zip(suffixes(form), designs, strict=False)}
    names["gamma"], scale = designs[2].names, float(np.nanstd(y))
    law, record = normal_prior("gamma", prior.get("gamma"), names["gamma"], recipe.widenings[2].basis)
    choice_ridge = _joined([law, np.ones(terms.z.shape[1] - len(law.mean))])
    gamma = _probit(choices._replace(z=terms.z), weights, choice_ridge)

    x0, x1 = (np.nan_to_num(x) if np.isnan(x[:, : recipe.widenings[0].own]).any() else x for x in terms[:2])
    data = Observations(
        choices.side, terms.z, choices.share, np.nan_to_num(y / scale), progress, 1.0 * seen, x0, x1, terms.modifiers
    )
    spreads, noises = _residual_scales(data, recipe, gamma, degree, weights)
    data = data._replace(precision=seen / np.where(treated, noises[-1], noises[0]) ** 2)
    ridge, records = _outcome_prior(prior, names, recipe, data, degree, spreads, scale, weights)
    gram, products = _normal_equations(data, form, gamma, degree, weights)
    theta = np.linalg.solve(gram + ridge.precision, products + ridge.precision @ ridge.mean)
    estimate = np.append(gamma, theta)

    def targets(inner: np.ndarray) -> np.ndarray:
        p, rows = _split(inner, terms, degree, form, scale, estimate), np.flatnonzero(treated)[:BLOCK]
        y0, y1 = arm_means(p, take(terms, rows), np.True_, weights[rows])
        return p.omega1[:, :1] if form == "selected" and degree else y1 - y0 * (form != "selected")

    moments = equations.two_steps(form, degree)._replace(solve=lambda *_: estimate)
    both = Ridge(np.append(choice_ridge.mean, ridge.mean), block_diag(choice_ridge.precision, ridge.precision))
    influence = under_design(survey, lambda one_way: linearise(moments, data, one_way, estimate, both, targets))
    return ControlFunctions(recipe, terms, degree, scale, names, records | {"gamma": record}, influence.without_rows())


def _lay_out(
    form: Form,
    matrices: Sequence[np.ndarray],
    columns: Columns,
    expansion: Expansion | None,
    expanded: np.ndarray,
    choices: Choices,
    weights: np.ndarray,
    degree: int,
) -> tuple[Recipe, Terms]:
    x0, x1, z = matrices
    recipe = Recipe(form, columns, expansion or no_expansion(len(columns.names)), None)
    if expansion and degree and columns.names:
        some = np.sort(np.append(*(_at_most(BLOCK, choices.side == side) for side in (-1, 1))))
        recipe = recipe._replace(indices=_indices(z, some, expanded[some], columns.excluded, choices, weights))
    added = recipe.added(z, expanded)
    first = second = widening(x0, added.to_outcomes, weights)
    if form == "common":  # the added terms must not take the treatment's own coefficient with them
        basis = whitening(np.column_stack([x0, choices.side > 0]))
        first = second = Widening(basis, np.pad(first.projection, ((0, 1), (0, 0))), first.rotation)
    elif x1 is not x0:
        second = widening(x1, added.to_outcomes, weights)
    recipe = recipe._replace(widenings=(first, second, widening(z, added.to_choice, weights)))
    return recipe, recipe.terms(matrices, added)


def _at_most(count: int, chosen: Array) -> np.ndarray:
    rows = np.flatnonzero(chosen)
    return rows[:: -(-len(rows) // count)]


def _indices(
    z: np.ndarray, some: np.ndarray, added: np.ndarray, excluded: np.ndarray, choices: Choices, weights: np.ndarray
) -> np.ndarray:
    """From a probit on `some` rows of each arm, whose added terms are given."""
    treated = choices.side > 0
    shares = weights[some] * (np.bincount(treated) / np.bincount(treated[some]))[1 * treated[some]]
    columns, basis = np.hstack([z[some], added]), whitening(z)
    mixing = block_diag(_VAGUE * basis.matrix, np.eye(added.shape[1]))
    standard = _joined([np.ones(len(mixing))])
    gamma = mixing @ _probit(take(choices, some)._replace(z=columns @ mixing), shares, standard)
    moved = np.pad(excluded, (0, added.shape[1]))
    parts = gamma[:, None] * np.column_stack([~moved, moved])
    centres = np.average(columns @ parts, axis=0, weights=shares)
    spreads = np.sqrt(np.average((columns @ parts - centres) ** 2, axis=0, weights=shares))
    return np.vstack([-centres, parts]) / np.maximum(spreads, 1e-8)


def _probit(choices: Choices, weights: np.ndarray, ridge: Ridge) -> np.ndarray:
    """A long table starts from the answer on a part of it."""
    every, start = len(weights) // BLOCK, np.zeros(len(ridge.mean))
    if every > 1:
        start = _probit(take(choices, slice(None, None, every + 1)), weights[:: every + 1], ridge)
    return np.asarray(solve(PROBIT, weights, choices, ridge, start))


def _normal_equations(
    data: Observations, form: Form, gamma: np.ndarray, degree: int, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    def products(rows: slice) -> np.ndarray:
        some = take(data, rows)
        terms = equations.modified(equations.controls(some.z @ gamma, some.side, degree)[0], some.modifiers)
        columns = np.hstack([equations.regressors(form, some.x0, some.x1, terms, some.progress), some.y[:, None]])
        columns *= np.sqrt(weights[rows] * some.precision)[:, None]
        return columns.T @ columns

    total = sum_of_blocks(products, len(weights))
    return total[:-1, :-1], total[:-1, -1]


def _residual_scales(
    data: Observations, recipe: Recipe, gamma: np.ndarray, degree: int, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """By equation: the residual SD about its formula, which scales the prior, and about the added terms too."""
    treated = data.side > 0
    members = {"separate": (~treated, treated), "common": (treated | ~treated,), "selected": (treated,)}[recipe.form]
    found = []
    for own, x, wide in zip(members, (data.x0, data.x1), recipe.widenings, strict=False):
        rows = _at_most(BLOCK, own)
        design = np.where(treated[rows, None], data.x1[rows], x[rows]) if recipe.form == "common" else x[rows]
        shares, y = weights[rows] / weights[rows].mean(), data.y[rows]
        for columns in (design[:, : wide.own], design):
            gram = (columns.T * shares) @ columns
            inverse = np.linalg.pinv(gram + np.diag(1.0 * (np.arange(len(gram)) >= wide.own)), 1e-12, True)
            residuals = y - columns @ (inverse @ (columns.T @ (shares * y)))
            found.append((shares @ residuals**2, len(rows) - (inverse * gram).sum()))
    spreads, noises = (arm_scales(*np.array(found[start::2]).T) for start in (0, 1))
    # One arm may be constant, as when no untreated unit has the outcome. It then borrows its scale from the other.
    refuse_exact_fit(spreads.max(keepdims=True), 1e-7, remedy="is not among its own terms")
    spreads = np.maximum(spreads, 0.1 * spreads.max() * (spreads < 1e-7))
    return spreads, np.maximum(noises, 0.02 * spreads)


def _outcome_prior(
    prior: Mapping[str, Any],
    names: Mapping[str, Sequence[str]],
    recipe: Recipe,
    data: Observations,
    degree: int,
    spreads: np.ndarray,
    scale: float,
    weights: np.ndarray,
) -> tuple[Ridge, dict[str, Record]]:
    """omega_k has the variance of omega_1 over k!, so that each term adds as much to the error's variance."""
    ends, records = suffixes(recipe.form), {}
    parts: list[Normal | np.ndarray] = []
    units = scaled_basis([scale] * len(ends))
    omega, record = normal_prior("omega", prior.get("omega"), [f"omega{end}" for end in ends], units, 0.0, spreads)
    omega_sd = np.linalg.norm(np.linalg.inv(omega.whitener), axis=1)
    level = np.average(data.y, weights=weights * (data.precision > 0))
    for j, (end, wide, x) in enumerate(zip(ends, recipe.widenings, (data.x0, data.x1), strict=False)):
        key = f"beta{end}" if f"beta{end}" in prior else "beta"
        own = (
            x[:, : wide.own] if recipe.form != "common" else np.where(data.side[:, None] > 0, data.x1, x)[:, : wide.own]
        )
        constant = own.sum(axis=0) / own.any(axis=1).sum()  # the coefficients that give 1
        basis = _stretched(wide.basis, scale)
        beta, records[f"beta{end}"] = normal_prior(key, prior.get(key), names[f"beta{end}"], basis, level * constant)
        sd = omega_sd[j] * np.outer(_MODIFIERS[: data.modifiers.shape[1]], factorial(np.arange(degree) + 1) ** -0.5)
        shape = Normal(omega.mean[j] * (np.arange(sd.size) == 0), np.diag(1 / sd.ravel()), 0.0)
        parts += [beta, np.full(wide.width - wide.own, spreads[j]), shape]
    return _joined(parts), records | ({"omega": record} if degree else {})


def _joined(parts: Sequence[Normal | np.ndarray]) -> Ridge:
    """Independent laws end to end. An array gives the SDs of coefficients whose mean is zero."""
    laws = [part if isinstance(part, Normal) else Normal(0 * part, np.diag(1 / part), 0.0) for part in parts]
    laws = [law for law in laws if len(law.mean)]
    return Ridge(np.concatenate([law.mean for law in laws]), block_diag(*(law.precision for law in laws)))


def _stretched(basis: Basis, scale: float) -> Basis:
    return Basis(basis.offset, basis.matrix * scale, basis.inverse / scale)


def _split(
    inner: np.ndarray, terms: Terms, degree: int, form: Form, scale: float, estimate: np.ndarray
) -> Coefficients:
    count = degree * terms.modifiers.shape[1]
    sizes = [terms.z.shape[1], terms.x0.shape[1], count, *[terms.x1.shape[1], count] * (form == "separate")]
    gamma, *parts = np.split(inner, list(itertools.accumulate(sizes))[:-1], axis=1)
    beta0, omega0, beta1, omega1 = (scale * part for part in (*parts[:2], *parts[-2:]))
    return Coefficients(beta0, beta1, omega0, omega1, gamma, estimate[: sizes[0]], degree)
