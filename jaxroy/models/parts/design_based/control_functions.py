"""A probit for the choice, and for the outcomes a regression on its control functions (Heckman, 1979).

    d = 1[z'gamma + u > 0],    E[y_j | x, u] = x'beta_j + sum_k (omega_jk + omega_jk' h + omega_jk" (h^2 - 1)) He_k(u),

with a standard normal u and Hermite's polynomials He_k (Brinch, Mogstad and Wiswall, 2017). h is the covariates'
standardised index in the probit. Its terms are shrunk, and stop the covariates alone from identifying the MTE's shape.
Since E[He_k(u); u > -a] = He_{k-1}(-a) phi(a), each arm is a regression given gamma. These are the equations on arrays.
"""

import functools
from typing import Literal, NamedTuple

import numpy as np

from jaxroy.moments.backend import namespace, special
from jaxroy.moments.equations import Moments
from jaxroy.numerics.arrays import Array

# An equation for each arm; one for both, whose last own column is the treatment; or one that only the treated show.
Form = Literal["separate", "common", "selected"]
_LOG_ROOT_2PI = 0.5 * float(np.log(2 * np.pi))


class Choices(NamedTuple):
    side: Array  # 1 for the treated, and -1 for the others
    z: Array
    share: Array  # of a choice that the row stands for: 1, or less if its unit has other rows


class Observations(NamedTuple):
    side: Array
    z: Array
    share: Array
    y: Array
    progress: Array  # the expected share of y_1 in y: 0, 1, or between them if the treatment is incomplete
    precision: Array  # of y about its regression, which weighs the data against the prior; 0 where y is unseen
    x0: Array
    x1: Array
    modifiers: Array  # 1, h and h^2 - 1; or 1 alone


def suffixes(form: Form) -> tuple[str, ...]:
    """Of each equation's parameters, as in beta0 and beta1."""
    return ("0", "1") if form == "separate" else ("",)


def hermite(u: Array, count: int) -> Array:
    """He_0(u) to He_{count - 1}(u), on a new last axis."""
    xp = namespace(u)
    terms = [xp.ones_like(u), u]
    for k in range(1, count - 1):
        terms.append(u * terms[k] - k * terms[k - 1])
    return xp.moveaxis(xp.stack(terms), 0, -1)[..., :count]


def mean_shock(index: Array, side: Array) -> Array:
    """E[u | d]. It is also the probit's score in the index."""
    return side * namespace(index).exp(-(index**2) / 2 - _LOG_ROOT_2PI - special(index).log_ndtr(side * index))


def controls(index: Array, side: Array, degree: int) -> tuple[Array, Array]:
    """E[He_k(u) | d] for k = 1 to `degree`, on a new last axis; and their slopes in the index."""
    shock = mean_shock(index, side)[..., None]
    terms = hermite(-index, degree + 1) * shock
    return terms[..., :-1], terms[..., 1:] - terms[..., :-1] * shock


def modified(terms: Array, modifiers: Array) -> Array:
    """Each term times each modifier, with the terms varying fastest."""
    products = [modifiers[..., k, None] * terms for k in range(modifiers.shape[-1])]
    return namespace(terms).concatenate(products, axis=-1)


def _probit_scores(gamma: Array, data: Choices | Observations) -> Array:
    return (data.share * mean_shock(gamma @ data.z.T, data.side))[..., None] * data.z


def _probit_slopes(gamma: Array, weights: Array, data: Choices | Observations) -> Array:
    slopes = controls(gamma @ data.z.T, data.side, 1)[1][..., 0]
    return (data.z.T * (weights * data.share * slopes)[..., None, :]) @ data.z


PROBIT = Moments(_probit_scores, jacobian=_probit_slopes)


def regressors(form: Form, x0: Array, x1: Array, terms: Array, progress: Array) -> Array:
    """The columns of each equation's beta and omega in turn. An incomplete row belongs to both arms."""
    xp, share = namespace(terms), progress[:, None]
    parts = [x1 if form == "selected" else x0 + share * (x1 - x0), terms] if form != "separate" else []
    parts = parts or [(1 - share) * x0, (1 - share) * terms, share * x1, share * terms]
    return xp.concatenate([xp.broadcast_to(part, (*terms.shape[:-1], part.shape[-1])) for part in parts], axis=-1)


@functools.cache
def two_steps(form: Form, degree: int) -> Moments:
    """The parameters are gamma, and then the regression's."""

    def regression(parameters: Array, data: Observations) -> tuple[Array, Array, Array, Array]:
        gamma, theta = parameters[..., : data.z.shape[1]], parameters[..., data.z.shape[1] :]
        terms, slopes = (modified(part, data.modifiers) for part in controls(gamma @ data.z.T, data.side, degree))
        return gamma, theta[..., None], regressors(form, data.x0, data.x1, terms, data.progress), slopes

    def equations(parameters: Array, data: Observations) -> Array:
        gamma, theta, columns, _ = regression(parameters, data)
        residuals = data.precision * (data.y - (columns @ theta)[..., 0])
        return namespace(gamma).concatenate([_probit_scores(gamma, data), residuals[..., None] * columns], axis=-1)

    def omegas(theta: Array, data: Observations, terms: Array) -> Array:
        first, count = data.x0.shape[1], terms.shape[-1]
        parts = [theta[..., first : first + count, :]] * (form == "separate")
        return namespace(theta).concatenate([*parts, theta[..., theta.shape[-2] - count :, :]], axis=-2)

    def jacobian(parameters: Array, weights: Array, data: Observations) -> Array:
        """Its expected value (Murphy and Topel, 1985), which is steadier under a weak instrument."""
        (gamma, theta, columns, slopes), xp = regression(parameters, data), namespace(parameters)
        moves = regressors(form, data.x0[:, :0], data.x1[:, :0], slopes, data.progress) @ omegas(theta, data, slopes)
        roots = xp.sqrt(weights * data.precision)[..., None]
        weighted = xp.swapaxes(scaled := roots * columns, -1, -2)
        across, first = weighted @ (roots * moves * data.z), _probit_slopes(gamma, weights, data)
        rows = (first, 0 * xp.swapaxes(across, -1, -2)), (-across, -(weighted @ scaled))
        return xp.concatenate([xp.concatenate(row, axis=-1) for row in rows], axis=-2)

    return Moments(equations, jacobian=jacobian)
