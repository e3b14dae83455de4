"""`equations.terms` without NumPyro, and their weighted sum by blocks that each have one sigma and one rho."""

import jax
import jax.numpy as jnp

from jaxroy.models.density import count_of
from jaxroy.models.parts.errors import ErrorLaw
from jaxroy.models.parts.errors.tuned import TunedLaw, has_tuning, tuned_law
from jaxroy.models.parts.outcomes.law import Latent, OutcomeLaw
from jaxroy.models.parts.outcomes.linear import Linear
from jaxroy.models.roy.switching.equations import by_row
from jaxroy.models.roy.switching.parameters import Blocks, Data, Parameters
from jaxroy.numerics.arrays import Array, Scalar
from jaxroy.runtime.batching import sum_rows

Laws = tuple[ErrorLaw, TunedLaw | None]


def terms(p: Parameters, data: Data, places: Array) -> Array:
    laws, (y, seen, latent) = _laws(p, data), by_row(p, data, places)
    return jnp.where(seen, _log_seen(y, latent, data.outcome, laws) - data.log_scale, _log_unseen(latent, laws))


def log_likelihood(p: Parameters, data: Data) -> Scalar:
    width = data.blocks.x.shape[1]
    beta = jnp.stack([jnp.pad(own, (0, width - len(own))) for own in p.beta])
    used = count_of(data.blocks.weight.sum(axis=1))
    return sum_rows(_block, (p, beta, _laws(p, data)), data.blocks, 1, used, (data,))


def _laws(p: Parameters, data: Data) -> Laws:
    law = data.errors.at(p.nu)
    return law, tuned_law(law) if has_tuning(law) else None


def _block(shared: tuple[Parameters, Array, Laws], blocks: Blocks, data: Data) -> Array:
    (p, beta, laws), (treated, y, x, z, weight) = shared, (part[0] for part in blocks)
    own, side = -treated.astype(int), 2.0 * treated - 1
    latent = Latent(beta[own] @ x, p.sigma[own], side * p.rho[own], (side * p.gamma) @ z)

    def seen() -> Array:
        return _log_seen(y, latent, data.outcome, laws) - data.log_scale

    values = jax.lax.cond(treated, seen, lambda: _log_unseen(latent, laws)) if data.form == "selected" else seen()
    return (values @ weight)[None]


def _log_seen(y: Array, latent: Latent, outcome: OutcomeLaw, laws: Laws) -> Array:
    if laws[1] is None or type(outcome) is not Linear:
        return outcome.log_prob(y, latent, laws[0])
    mean, sigma, rho, index = latent
    e = (y - mean) * (1 / sigma)
    return laws[1].log_selected(e, (index + rho * e) * (1 / jnp.sqrt(1 - rho**2))) - jnp.log(sigma)


def _log_unseen(latent: Latent, laws: Laws) -> Array:
    return (laws[0] if laws[1] is None else laws[1]).log_cdf(latent.choice)
