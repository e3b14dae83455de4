"""Which terms of a NumPyro likelihood count, and for how much, when its sites have masks or scales."""

import hashlib

import jax
import jax.numpy as jnp
import numpy as np

from jaxroy.models.custom.statement import Data, map_over, split
from jaxroy.numerics.arrays import Array


def counted_terms(data: Data, starts: np.ndarray, names: list[str]) -> tuple[np.ndarray, str]:
    """The places of the terms that are observations, and a name for what they are of, which two models may share.

    A masked term is one that is exactly zero wherever it is evaluated.
    """
    terms, by_site = map_over(_observations, starts, data, batch=4)
    digest = hashlib.sha256()
    for name in names:
        logs, values, scales = by_site[name]
        counts = (logs != 0).any(axis=0)
        digest.update(values[0][counts].tobytes() + scales[0][counts].tobytes())
    return np.flatnonzero((terms != 0).any(axis=0)), f"the masked or scaled observations {digest.hexdigest()[:8]}"


def _observations(position: Array, data: Data) -> tuple[Array, dict[str, tuple[jax.Array, jax.Array, jax.Array]]]:
    """The terms; and by observed site its own terms, with the data and the scale of each."""
    from jaxroy.models.custom.sites import Sites, log_probs

    assert isinstance(data.statement, Sites)
    free = split(position, data)
    trace, by_site = data.statement.at(free, data.given.tree)[0], {}
    for name, logs in log_probs(trace).items():
        if (site := trace[name])["is_observed"]:
            values = jnp.broadcast_to(jnp.asarray(site["value"], float), (*logs.shape, *site["fn"].event_shape))
            scales = jnp.full(logs.shape, 1.0 if site["scale"] is None else site["scale"], float)
            by_site[name] = logs, values, scales
    return data.statement.evaluate(free, data.given.tree).terms, by_site
