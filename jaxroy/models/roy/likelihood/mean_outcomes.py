"""Mean outcomes in each arm under any outcome law, by row and averaged over rows. Every effect is made of these."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxroy.models.averages import average_rows
from jaxroy.models.parts.errors import ErrorLaw
from jaxroy.models.parts.outcomes.law import OutcomeLaw
from jaxroy.models.roy.sample import Info
from jaxroy.models.roy.switching.coordinates import user_parameters
from jaxroy.models.roy.switching.parameters import Parameters
from jaxroy.models.spec import Draws, Model
from jaxroy.numerics.arrays import Array
from jaxroy.numerics.padding import with_spare_columns

_MOST_ROWS = 1024  # over which each draw is averaged


class Draw(NamedTuple):
    """In the user's units. Outside compiled code, it holds all the draws."""

    p: Parameters
    law: ErrorLaw
    outcome: OutcomeLaw
    u: Array | None = None  # the selection error at which `marginal` is taken


class Units(NamedTuple):
    """By row: the outcome's design if untreated and if treated, and the choice's."""

    x0: Array
    x1: Array
    z: Array
    side: Array  # 1 for the treated, and -1 for the others
    moved: Array | None = None  # the choice's design after a change

    def design(self, arm: int) -> Array:
        return self.x1 if arm else self.x0

    def take(self, places: Array | slice) -> "Units":
        return jax.tree.map(lambda leaf: leaf[places], self)


Terms = Callable[[Draw, Units], list[Array] | Array]


def draw_of(model: Model, draws: Draws) -> Draw:
    p = user_parameters(model, draws)
    return Draw(p, model.data.errors.at(p.nu), model.data.outcome)


def units_of(info: Info, matrices: Sequence[np.ndarray] | None = None) -> Units:
    """The fitted rows; or those with these columns of the three designs, taken as treated."""
    x0, x1, z = matrices or info.matrices
    if info.form == "common":
        x0, x1 = (np.column_stack([x0, np.full(len(z), arm)]) for arm in (0, 1))
    return Units(x0, x1, z, np.ones(len(z)) if matrices else 2.0 * info.treated - 1)


def overall(draw: Draw, units: Units) -> list[Array]:
    """E[y_0] and E[y_1]."""
    return [draw.outcome.mean(draw.p.latent(arm, units.design(arm), jnp.zeros(())), draw.law) for arm in (0, 1)]


def chosen(draw: Draw, units: Units) -> list[Array]:
    """E[y_0 | d] and E[y_1 | d]. Every row must be of one arm."""
    chance, *partial = _partial(draw, units, draw.p.gamma @ units.z.T, units.side[0])
    return [value / jnp.maximum(chance, 1e-300) for value in partial]


def by_row(draw: Draw, units: Units) -> dict[str, Array]:
    """E[y_0], E[y_1], the chance of treatment, and the mean of the outcome that the row's own arm shows."""
    (y0, y1), index = overall(draw, units), draw.p.gamma @ units.z.T
    chance, *partial = _partial(draw, units, index, units.side)
    shown = jnp.where(units.side > 0, partial[1], partial[0]) / jnp.maximum(chance, 1e-300)
    return {"y0": y0, "y1": y1, "propensity": jnp.exp(draw.law.log_cdf(index)), "y1|d": shown}


def switched(draw: Draw, units: Units) -> list[Array]:
    """When z becomes `moved`: E[gain; moved] and P(moved); then both, negative if the row leaves treatment."""
    indices = [draw.p.gamma @ jnp.asarray(z).T for z in (units.z, units.moved)]
    side = jnp.where(sum(indices) > 0, -1.0, 1.0) if draw.outcome.continuous else 1.0  # the smaller tail
    before, after = (_partial(draw, units, index, side) for index in indices)
    share, lost, gained = (side * (new - old) for old, new in zip(before, after, strict=True))
    return [jnp.sign(share) * (gained - lost), jnp.abs(share), gained - lost, share]


def marginal(draw: Draw, units: Units) -> Array:
    """E[y_1 - y_0 | u]."""
    latents = (draw.p.latent(arm, units.design(arm), jnp.zeros(())) for arm in (0, 1))
    y0, y1 = (draw.outcome.mean_given(latent, jnp.asarray(draw.u), draw.law) for latent in latents)
    return y1 - y0


def _partial(draw: Draw, units: Units, index: Array, side: Array | float) -> list[Array]:
    """The chance of that side, and E[y_0; that side] and E[y_1; that side]."""
    latents = (draw.p.latent(arm, units.design(arm), index, side) for arm in (0, 1))
    return [jnp.exp(draw.law.log_cdf(side * index)), *(draw.outcome.partial_mean(each, draw.law) for each in latents)]


def average(terms: Terms, draw: Draw, units: Units, weights: np.ndarray) -> np.ndarray:
    """By term and draw. Where the rows are sampled, they are first put in order of their mean outcome."""
    if draw.outcome.continuous:  # its terms are cheap
        return np.asarray(average_rows(terms, *widened(draw, units), weights))
    order = np.argsort(units.x1 @ draw.p.beta[-1].mean(axis=0), kind="stable")
    draw, units = widened(draw, units.take(order))
    return np.asarray(average_rows(terms, draw, units, weights[order], _MOST_ROWS))


def widened(draw: Draw, units: Units) -> tuple[Draw, Units]:
    """In the width that other specifications share."""
    beta, gamma, units = with_spare_columns((draw.p.beta, draw.p.gamma, units))
    return draw._replace(p=draw.p._replace(beta=beta, gamma=gamma)), units
