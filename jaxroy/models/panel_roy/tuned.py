"""`equations.terms` and their weighted sum, many times faster, under normal or t errors."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxroy.models.density import count_of, weighted_sum
from jaxroy.models.panel_roy import equations
from jaxroy.models.panel_roy.levels import intercept_sd
from jaxroy.models.panel_roy.mixing import under_t_errors
from jaxroy.models.panel_roy.parameters import Data, Parameters, Units
from jaxroy.models.panel_roy.woodbury import Sums, at_weight, sums
from jaxroy.models.parts.errors import Normal, Shape
from jaxroy.models.parts.errors.tuned import has_tuning
from jaxroy.numerics.arrays import Array, Scalar
from jaxroy.numerics.linear_algebra import inverse_of_square
from jaxroy.numerics.logarithm import log1p
from jaxroy.numerics.normal import normal_log_cdf
from jaxroy.numerics.student import Student, log_cdf, log_gamma_ratio, student
from jaxroy.runtime.batching import block_length, sum_rows

_BLOCK = 128


def log_likelihood(p: Parameters, data: Data) -> Scalar:
    if not has_tuning(data.errors.at(p.nu)):
        return weighted_sum(equations.terms, p, data)
    block = block_length(len(data.weights), _BLOCK)
    return sum_rows(_weighted_terms, p, (data.units, data.weights), block, count_of(data.weights), (data,))


def terms(p: Parameters, data: Data, places: Array) -> Array:
    if not has_tuning(data.errors.at(p.nu)):
        return equations.terms(p, data, places)
    return _unit_terms(p, data.units.take(places), data)


def _weighted_terms(p: Parameters, block: tuple[Units, Array], data: Data) -> Array:
    return block[1] * _unit_terms(p, block[0], data)


def _unit_terms(p: Parameters, units: Units, data: Data) -> Array:
    kappa = None if p.rho_level is None else p.rho_level[:, None] * data.level / intercept_sd(p.root, data)
    s = sums(p, units, kappa)
    s = s._replace(log_height=s.log_height - s.length * data.log_scale)
    if not data.effects:
        return without_effects(s, p.nu, data)
    precision, law = inverse_of_square(p.root), data.errors.at(p.nu)
    rest = at_weight(1.0, s, precision) if isinstance(law, Normal) else under_t_errors(s, precision, law.nu, data)
    return s.log_height - jnp.log(jnp.diag(p.root)).sum() + rest


def conditional_law(nu: Array, count: Array, data: Data) -> tuple[Student, Array]:
    """The t law with nu + T_i degrees of freedom, and how far a T_i-variate t's log constant exceeds a normal's."""
    if data.balanced:
        return student(nu + data.periods), log_gamma_ratio(nu, data.periods)
    counts = np.arange(1.0, data.periods + 1)
    tables = jax.vmap(student, out_axes=-1)(nu + counts), log_gamma_ratio(nu, counts)
    return jax.tree.map(lambda table: table @ (counts[:, None] == count), tables)


def without_effects(s: Sums, nu: Shape, data: Data) -> Array:
    """(2.13): the log-likelihood of units whose random effects are known or absent, in closed form."""
    m = s.side * s.latent * jnp.sqrt(1 / s.slack)
    if isinstance(data.errors.at(nu), Normal):
        return s.log_height - s.squares / 2 + normal_log_cdf(m)
    law, constant = conditional_law(nu, s.length, data)
    log_t = s.log_height + constant - (nu + s.length) / 2 * log1p(s.squares / nu)
    return log_t + log_cdf(m * jnp.sqrt((nu + s.length) / (nu + s.squares)), law)
