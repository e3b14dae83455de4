"""The weighted regression with the unit effects integrated out, at a cost in proportion to the rows.

Given the mixing weights, a unit's errors have the tridiagonal precision W = L' diag(w) L. With its own regressors Z
and their prior precision A, integrating their coefficients out leaves W - W Z (Z'W Z + A)^-1 Z'W. Those matrices are
summed within cohorts, whose units share every indicator, so no column is ever built for a unit, a period or an effect.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from itertools import combinations_with_replacement
from operator import add
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxroy.models.twfe.hierarchical.absorbed import eliminate
from jaxroy.models.twfe.hierarchical.grid import Lags
from jaxroy.models.twfe.hierarchical.parameters import Data, Parameters
from jaxroy.models.twfe.hierarchical.tuned import difference, difference_transposed, neighbours, row_terms, span_terms
from jaxroy.numerics.arrays import Array, Scalar
from jaxroy.numerics.logarithm import log
from jaxroy.numerics.sums import sum_by, sum_by_pairs


class Factor(NamedTuple):
    """Each unit's lower Cholesky factor R of Z'W Z + A, written out, since it has at most two rows."""

    diagonal: list[Array]
    corner: Scalar  # the entry below the diagonal, if there are trends

    def forward(self, parts: list[Array]) -> list[Array]:
        """R^-1 parts."""
        first = [parts[0] / self.diagonal[0]] if parts else []
        return first + [(part - self.corner * first[0]) / self.diagonal[1] for part in parts[1:]]

    def backward(self, parts: list[Array]) -> list[Array]:
        """R'^-1 parts."""
        last = [part / self.diagonal[1] for part in parts[1:]]
        return [(parts[0] - sum(self.corner * part for part in last)) / self.diagonal[0], *last] if parts else []

    def log_marginal(self, squares: Array, products: list[Array]) -> Array:
        """From v'W v and Z'W v, the log density of v, the unit effects plus the errors, but for det W."""
        explained = sum(share**2 for share in self.forward(products))
        return ((explained - squares) / 2 - sum(map(log, self.diagonal))).sum()


class Weighted(NamedTuple):
    """The errors' law given the mixing weights."""

    carry: Scalar  # each row's coefficient on the previous error
    weights: Array  # the innovations' precisions; zero where there is no row
    columns: list[Array]  # of L Z
    factor: Factor

    def products(self, innovation: Array) -> list[Array]:
        """Z'W v for each unit, from L v."""
        return [(self.weights * column * innovation).sum(axis=-2) for column in self.columns]


def factorise(moments: Sequence[Array], data: Data) -> Factor:
    """From the upper triangle of Z'W Z."""
    prior = data.prior.unit_sd**-2
    if len(moments) < 2:
        return Factor([jnp.sqrt(moment + prior[0]) for moment in moments], 0.0)
    first = jnp.sqrt(moments[0] + prior[0])
    corner = moments[1] / first
    return Factor([first, jnp.sqrt(jnp.maximum(moments[2] - corner**2, 0.0) + prior[1])], corner)


def weigh(p: Parameters, data: Data) -> Weighted:
    carry, tightness = row_terms(p.ar, data.lags)
    weights = _step_weights(p, data) * tightness
    columns = [difference(regressor[:, None], carry, data.lags) for regressor in data.basis]
    moments = [(weights * (a * b)).sum(axis=0) for a, b in combinations_with_replacement(columns, 2)]
    return Weighted(carry, weights, columns, factorise(moments, data))


def log_marginal(rest: Array, law: Weighted, data: Data) -> Array:
    innovation = difference(rest, law.carry, data.lags)
    return law.factor.log_marginal((law.weights * innovation**2).sum(axis=0), law.products(innovation))


def log_marginal_in_ar(rest: Array, p: Parameters, lags: Lags, data: Data) -> Callable[[Array], Array]:
    """The log density of `rest` as a function of ar. The rows are summed once, by gap, so each value costs little."""
    count = len(data.basis)
    pairs = [(v, neighbours(v, lags.previous, 1)) for v in (rest, *data.basis[:, :, None])]
    terms = [(a * b, a * d + c * b, c * d) for (a, c), (b, d) in combinations_with_replacement(pairs, 2)]
    weights, gaps = _step_weights(p, data), jax.nn.one_hot(lags.gap, len(lags.spans))

    def by_gap(grid: Array) -> Array:
        return gaps[:, 0].T @ grid if gaps.shape[1] == 1 else jnp.einsum("tic,ti->ci", gaps, grid)

    sums = [[by_gap(weights * grid) for grid in powers] for powers in terms]

    def log_density(ar: Array) -> Array:
        carry, tightness = span_terms(ar, lags)
        squares, *others = [  # written out: as one einsum under vmap, jax 0.10 got this wrong for large batches
            reduce(add, (tightness[k] * (now[k] - c * both[k] + c**2 * before[k]) for k, c in enumerate(carry)))
            for now, both, before in sums
        ]
        marginal = factorise(others[count:], data).log_marginal(squares, others[:count])
        return marginal + data.counts.by_span @ jnp.log(tightness) / 2

    return log_density


def unit_effects(normals: Array, rest: Array, law: Weighted, data: Data) -> Array:
    """A draw of the intercepts and trends given `rest`, from as many standard normals."""
    shares = law.factor.forward(law.products(difference(rest, law.carry, data.lags)))
    return jnp.stack(law.factor.backward([a + b for a, b in zip(shares, normals, strict=True)])) if shares else normals


def normal_equations(law: Weighted, data: Data) -> tuple[Array, Array, Callable[[Array, Array], Array] | None]:
    """Q and b, where the coefficients' log-likelihood is b'c - c'Q c / 2; and the draw of any absorbed effects."""
    (dense, by_cohort), squares = _column_products(law, data), _cohort_precisions(law, data)

    free, count, slot = slice(*data.free), data.effects, data.cohorts.slot
    periods, period_dense = squares.sum(axis=0)[free, free], by_cohort.sum(axis=2).T[free]
    rows = [[periods, period_dense[:, :-1]], [period_dense[:, :-1].T, dense[:, :-1]]]
    shift = [period_dense[:, -1], dense[:, -1]]
    if count:
        beside = sum_by(jnp.concatenate([squares[..., free], by_cohort.T], axis=2), slot, count)
        effects = sum_by_pairs(squares, slot, slot, (count, count))
        rows = [[jnp.block(rows), beside[:, :-1].T], [beside[:, :-1], effects]]
        shift.append(beside[:, -1])
    if data.absorbed is None:
        return jnp.block(rows), jnp.concatenate(shift), None
    explained, draw = eliminate(data.absorbed, squares, by_cohort.T, slot, count)
    return jnp.block(rows) - explained[:-1, :-1], jnp.concatenate(shift) - explained[:-1, -1], draw


def shift_of(innovation: Array, law: Weighted, data: Data) -> Array:
    """b, for an outcome v in place of y, from L v."""
    projected = _project(innovation, law, data)
    by_cohort = data.cohorts.sum_units(projected)
    effects = sum_by(by_cohort.T, data.cohorts.slot, data.effects + 1)[:-1]
    return jnp.hstack([by_cohort.sum(axis=1)[slice(*data.free)], (data.x * projected).sum(axis=(1, 2)), effects])


def _column_products(law: Weighted, data: Data) -> tuple[Array, Array]:
    """The precision times each of x and y: its products with x, and its sums by period and cohort."""

    def products(values: Array) -> tuple[Array, Array]:
        projected = _project(difference(values, law.carry, data.lags), law, data)
        return jnp.tensordot(projected, data.x, ((-2, -1), (1, 2))), data.cohorts.sum_units(projected)

    def fill(place: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        own = products(jnp.where(place < 0, data.y, jnp.asarray(data.x)[place]))
        return jax.tree.map(lambda whole, part: whole.at[place].set(part), found, own)

    if data.columns is None:
        dense, by_cohort = products(jnp.concatenate([data.x, data.y[None]]))
    else:
        count = len(data.x)
        blank = jnp.zeros((count + 1, count)), jnp.zeros((count + 1, len(data.y), len(data.cohorts.slot)))
        dense, by_cohort = jax.lax.fori_loop(-1, data.columns, fill, blank)
    return dense.T, by_cohort


def _project(innovation: Array, law: Weighted, data: Data) -> Array:
    """From L v, the precision times v, with the unit effects integrated out."""
    fitted = law.factor.backward(law.factor.forward(law.products(innovation)))
    for column, slopes in zip(law.columns, fitted, strict=True):
        innovation -= column * slopes[..., None, :]
    return difference_transposed(law.weights * innovation, law.carry, data.lags)


def _step_weights(p: Parameters, data: Data) -> Array:
    """The innovations' precisions if every row came one step after another."""
    return data.counts.grid * (1.0 if p.kappa is None else p.kappa) * p.sigma**-2


def _cohort_precisions(law: Weighted, data: Data) -> Array:
    """The units' precisions, with their own effects integrated out, summed by cohort: cohorts by periods by periods."""
    cohorts, size = data.cohorts, len(data.y)

    def by_cohort_and_period(values: Array, periods: Array) -> Array:
        return sum_by_pairs(
            values[:, None, None], cohorts.of_unit[:, None], periods[:, None], (len(cohorts.slot), size)
        )

    total = cohorts.sum_units(law.weights).T[:, :, None] * jnp.eye(size)
    if data.lags is not None and data.lags.previous.shape[1] == 1:
        filter_ = jnp.eye(size) - law.carry * jnp.eye(size, k=-1)
        total = filter_.T @ total @ filter_
    elif data.lags is not None:
        at_previous = jax.vmap(by_cohort_and_period, out_axes=1)
        below, passed = (at_previous(law.carry**k * law.weights, data.lags.previous) for k in (1, 2))
        total += passed.sum(axis=1)[:, :, None] * jnp.eye(size) - below - below.swapaxes(1, 2)
    for direction in law.factor.forward(law.columns):
        loadings = difference_transposed(law.weights * direction, law.carry, data.lags)
        blocks = jnp.take(loadings.T, cohorts.blocks, axis=0, mode="fill", fill_value=0.0)
        total -= cohorts.sum_blocks(blocks.swapaxes(1, 2) @ blocks)
    return total
