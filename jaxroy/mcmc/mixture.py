"""The proposal: a mixture of normals, each with a share of Student-t tails so that importance weights stay bounded.

`transform` and `log_density` take NumPy arrays from the tuner, which then compiles nothing, and JAX's from the kernel.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxroy.numerics import logarithm
from jaxroy.numerics.arrays import Array, Numpy
from jaxroy.numerics.linear_algebra import one_by_one
from jaxroy.numerics.padding import with_zeros

TAIL_SHARE = 0.08
TAIL_NU = 4
UNIFORMS = 4  # behind one draw: its component, whether it is from the tails, and two for its chi-squared variate
_NARROW = 32  # coordinates, up to which padding costs too little to leave out
_WIDE = 128  # beyond which there are few components, and a matrix product for each is the faster way

Points = TypeVar("Points", np.ndarray, jax.Array)


class Mixture(NamedTuple):
    """Components on the first axis. `mixture` makes one."""

    log_weights: np.ndarray
    means: np.ndarray
    roots: np.ndarray  # lower Cholesky factors of the covariances
    whiteners: np.ndarray  # their inverses
    log_heights: np.ndarray  # log weight less the log determinant of the root
    edges: np.ndarray  # the cumulative weights
    used: np.int64  # how many components there are, before any padding
    tail_height: np.float64  # the log of the t's share and constant
    size: np.int64 | None = None  # how many coordinates there are, if further ones are padding


def mixture(log_weights: Array, means: Array, covariances: Array) -> Mixture:
    """From NumPy's arrays or JAX's. Components of weight zero, which must come last, are padding."""
    xp = np if isinstance(means, np.ndarray) else jnp
    roots, whiteners = _factors(covariances, np) if xp is np else jax.vmap(_factor_one)(covariances)
    used = xp.isfinite(log_weights).sum() if xp is jnp else np.int64(len(means))
    log_weights = log_weights - log_sum(log_weights, xp)
    log_heights = log_weights - xp.log(xp.diagonal(roots, axis1=1, axis2=2)).sum(axis=1)
    edges = xp.where(xp.arange(len(means)) < used - 1, xp.exp(log_weights).cumsum(), 1.0)
    size, nu = means.shape[1], TAIL_NU
    tail_height = np.log(TAIL_SHARE) + math.lgamma((nu + size) / 2) - math.lgamma(nu / 2)
    tail_height -= size / 2 * math.log(nu * math.pi)
    return Mixture._make([log_weights, means, roots, whiteners, log_heights, edges, used, tail_height, None])


def _factors(covariance: Array, xp: Numpy) -> tuple[Array, Array]:
    root = xp.linalg.cholesky(covariance)
    return root, xp.linalg.inv(root)


def _factor_one(covariance: Array) -> tuple[Array, Array]:
    return one_by_one(lambda one: _factors(one, jnp))(covariance)


def single(mean: np.ndarray, covariance: np.ndarray) -> Mixture:
    return mixture(np.zeros(1), mean[None], covariance[None])


def capacity(size: int) -> int:
    """The most components that a mixture in `size` dimensions may have."""
    return int(np.clip(1e6 // size**2, 4, 96))


def pad(proposal: Mixture, width: int = 0) -> Mixture:
    """The same law in arrays of full capacity, so that its number of components compiles nothing new.

    With a `width`, nor does its number of coordinates: it has that many, and the further ones are always zero.
    """
    size = proposal.means.shape[1]
    room = capacity(width or size) if proposal.used <= capacity(width or size) else capacity(size)
    arrays = {
        name: with_zeros(part, room, *[width or size] * (part.ndim - 1))
        for name, part in proposal._asdict().items()
        if np.ndim(part)
    }
    arrays["edges"][proposal.used :] = 1.0
    return proposal._replace(size=np.int64(size) if width else None, **arrays)  # type: ignore[arg-type]


def covariances(proposal: Mixture) -> np.ndarray:
    return proposal.roots @ proposal.roots.swapaxes(1, 2)


def moments(proposal: Mixture) -> tuple[np.ndarray, np.ndarray]:
    """The mean and covariance of the normal part."""
    weights = np.exp(proposal.log_weights)
    mean = weights @ proposal.means
    gaps = proposal.means - mean
    return mean, np.tensordot(weights, covariances(proposal), 1) + (weights * gaps.T) @ gaps


def whiten(proposal: Mixture, centre: np.ndarray, root: np.ndarray) -> Mixture:
    """The law of z, where centre + root @ z follows the proposal."""
    inverse = np.linalg.inv(root)
    roots = inverse @ proposal.roots
    return mixture(proposal.log_weights, (proposal.means - centre) @ inverse.T, roots @ roots.swapaxes(1, 2))


def transform(proposal: Mixture, normals: Points, uniforms: Points) -> Points:
    """A draw for each row of standard normals, and of `UNIFORMS` uniforms on (0, 1]."""
    xp, log = (np, np.log) if isinstance(normals, np.ndarray) else (jnp, logarithm.log)
    choice, tail, first, second = uniforms.T
    component = (choice[:, None] > proposal.edges).sum(axis=1)
    chi_squared = -2 * log(first * second)  # with TAIL_NU = 4 degrees of freedom
    z = normals * xp.where(tail < TAIL_SHARE, xp.sqrt(TAIL_NU / chi_squared), 1.0)[:, None]
    return _times_roots(proposal, component, z) + proposal.means[component]


def draw(proposal: Mixture, count: int, rng: np.random.Generator) -> np.ndarray:
    return transform(proposal, rng.standard_normal((count, proposal.means.shape[1])), 1 - rng.random((count, UNIFORMS)))


def log_density(proposal: Mixture, points: Points) -> Points:
    xp, log = (np, np.log) if isinstance(points, np.ndarray) else (jnp, logarithm.log)
    size, nu = points.shape[1] if proposal.size is None else proposal.size, TAIL_NU
    normal_height = math.log(1 - TAIL_SHARE) - size / 2 * math.log(2 * math.pi)

    def add(k: int, so_far: tuple[Points, Points]) -> tuple[Points, Points]:
        """The density so far is total * exp(top), which needs no logarithm until the end."""
        (before, total), distance = so_far, _distance(proposal, k, points)
        normal = proposal.log_heights[k] + normal_height - distance / 2
        heavy = proposal.log_heights[k] + proposal.tail_height - (nu + size) / 2 * log(1 + distance / nu)
        top = xp.maximum(before, xp.maximum(normal, heavy))
        return top, total * xp.exp(before - top) + xp.exp(normal - top) + xp.exp(heavy - top)

    nothing = xp.full(len(points), -np.inf), xp.zeros(len(points))
    if xp is np:
        top, total = functools.reduce(lambda so_far, k: add(k, so_far), range(proposal.used), nothing)
    else:
        top, total = jax.lax.fori_loop(0, proposal.used, add, nothing)
    return top + xp.log(total)


def distances(proposal: Mixture, points: np.ndarray) -> np.ndarray:
    """Squared Mahalanobis distances, by component and point."""
    return np.stack([_distance(proposal, k, points) for k in range(proposal.used)])


def log_sum(values: Array, xp: Numpy = np) -> np.ndarray:
    """log sum exp over the first axis."""
    top = values.max(axis=0)
    return top + xp.log(xp.exp(xp.maximum(values - top, -700.0)).sum(axis=0))


def _distance(proposal: Mixture, k: int, points: Points) -> Points:
    if isinstance(points, np.ndarray):
        z = (points - proposal.means[k]) @ proposal.whiteners[k].T
        return np.einsum("ij,ij->i", z, z)
    return _on_real_coordinates(
        proposal, lambda n: (((points[:, :n] - proposal.means[k, :n]) @ proposal.whiteners[k, :n, :n].T) ** 2).sum(1)
    )


def _on_real_coordinates(proposal: Mixture, function: Callable[[int], jax.Array]) -> jax.Array:
    """`function(n)`, which works on the first n coordinates at a cost of n^2, for an n that leaves out only padding."""
    width = proposal.means.shape[1]
    if proposal.size is None or width <= _NARROW:
        return function(width)
    counts = np.array([width // 3, width * 3 // 5, width])
    return jax.lax.switch((proposal.size > counts).sum(), [functools.partial(function, int(n)) for n in counts])


def _times_roots(proposal: Mixture, component: Array, z: Points) -> Points:
    """roots[component[i]] @ z[i]. XLA never forms a matrix for each point, but NumPy would."""
    roots = proposal.roots
    if not isinstance(z, np.ndarray):
        if z.shape[1] > _WIDE:
            return jax.lax.fori_loop(
                0, proposal.used, lambda k, x: jnp.where(component[:, None] == k, z @ roots[k].T, x), z
            )

        def first(n: int) -> jax.Array:
            return jnp.pad((z[:, None, :n] * roots[component, :n, :n]).sum(axis=2), ((0, 0), (0, z.shape[1] - n)))

        return _on_real_coordinates(proposal, first)
    product = np.empty_like(z)
    for k, root in enumerate(roots):
        own = np.flatnonzero(component == k)
        product[own] = z[own] @ root.T
    return product
