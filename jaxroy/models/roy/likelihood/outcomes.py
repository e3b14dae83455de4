"""The mean outcomes under a likelihood: for any outcome law, and in closed form where the outcome is linear."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence

import jax.numpy as jnp
import numpy as np

from jaxroy.models.averages import average_rows, location_atoms, mixture_quantiles
from jaxroy.models.parts.errors import by_row, typical
from jaxroy.models.parts.errors.moments import qualified
from jaxroy.models.parts.selection.checks import extrapolated
from jaxroy.models.parts.selection.equation import expected_shock, expected_shocks, inverse_mills, propensity_of
from jaxroy.models.parts.selection.policy import Move
from jaxroy.models.parts.weights import spaced, weighted_mean
from jaxroy.models.roy.likelihood import mean_outcomes as means
from jaxroy.models.roy.likelihood.mean_outcomes import Draw, Units, draw_of, units_of
from jaxroy.models.roy.likelihood.replicates import partial_correlation
from jaxroy.models.roy.sample import Places, expected_progress
from jaxroy.models.spec import Draws, Effect, Model
from jaxroy.numerics.arrays import Array
from jaxroy.numerics.padding import with_spare_columns
from jaxroy.runtime.batching import map_draws

UNIDENTIFIED = "depends on corr(y0, y1), which no row shows directly: it rests largely or wholly on the prior"
_BLOCK, _ROUGH = 256, 256  # rows: in one call, and in a rough average


class LatentOutcomes:
    def __init__(self, model: Model, draws: Draws) -> None:
        self.model, self.draws, self.draw = model, draws, draw_of(model, draws)
        self.units, self.weights = units_of(model.info), model.survey.weights

    def overall(self, rows: Places) -> np.ndarray:
        return self._average(means.overall, rows)

    def chosen(self, rows: np.ndarray) -> np.ndarray:
        return self._average(means.chosen, rows)

    def averages(self, rows: Places, rng: np.random.Generator | None) -> dict[str, np.ndarray]:
        places, found = np.arange(len(self.weights)) if rows is None else rows, {"ate": self.overall(rows)}
        for name, arm in (("att", True), ("atu", False)):
            own = places[self.model.info.treated[places] == arm]
            found[name] = self.chosen(own) if len(own) else np.nan * found["ate"]
        return found

    def marginal(self, scores: np.ndarray) -> np.ndarray:
        errors = (np.broadcast_to(self.draw.law.quantile(1 - score), len(self.draw.p.gamma)) for score in scores)
        return np.column_stack(
            [means.average(means.marginal, self.draw._replace(u=u), self.units, self.weights) for u in errors]
        )

    def flows(self, move: Move) -> Sequence[np.ndarray]:
        units = self.units._replace(z=move.before, moved=move.after)
        return list(means.average(means.switched, self.draw, units, self.weights))

    def scores(self, z: np.ndarray | None = None) -> np.ndarray:
        return typical(self.draw.law).cdf(
            (self.model.info.matrices[2] if z is None else z) @ self.draw.p.gamma.mean(axis=0)
        )

    def by_row(self, matrices: Sequence[np.ndarray], names: Sequence[str]) -> Draws:
        return self._by_row(units_of(self.model.info, matrices), tuple(names))

    def shown(self, rows: slice) -> np.ndarray:
        """E[y | d], draws by rows."""
        return self._by_row(self.units.take(rows), ("y1|d",))["y1|d"]

    def distributions(self, levels: np.ndarray, gains: bool, rng: np.random.Generator) -> Iterator[Effect]:
        for name in [f"qte[{level:g}]" for level in levels] + ["share_gaining"] * gains:
            yield Effect(
                name, np.full(len(self.draw.p.gamma), np.nan), "not reported for a yes-or-no or counted outcome"
            )

    def qualified(self, effect: Effect, rows: Places = None) -> Effect:
        return dataclasses.replace(extrapolated(effect, self.model.info.identified), in_outcome_units=False)

    def roughly(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`overall` for all rows, and `overall` and `chosen` for the treated, each from a few of them."""
        treated = spaced(self.weights * self.model.info.treated, _ROUGH)
        own = [
            means.average(terms, self.draw, self.units.take(treated), np.ones(_ROUGH))
            for terms in (means.overall, means.chosen)
        ]
        return self.overall(spaced(self.weights, _ROUGH)), own[0], own[1]

    def _average(self, terms: means.Terms, rows: Places) -> np.ndarray:
        some = slice(None) if rows is None else rows
        if np.isnan((units := self.units.take(some)).x1).any():
            return np.full((2, len(self.draw.p.gamma)), np.nan)
        return means.average(terms, self.draw, units, self.weights[some])

    def _by_row(self, units: Units, names: tuple[str, ...]) -> Draws:
        (draw, units), count = means.widened(self.draw, units), len(units.z)
        blocks = np.resize(np.arange(count), (-(-count // _BLOCK), _BLOCK))  # of one length, which compiles once
        parts = zip(*(map_draws(_picked(names), draw, units.take(block), batch=32) for block in blocks), strict=True)
        return {name: np.hstack(values)[:, :count] for name, values in zip(names, parts, strict=True)}


@functools.cache
def _picked(names: tuple[str, ...]) -> Callable[[Draw, Units], list[Array]]:
    return lambda draw, units: [*map(means.by_row(draw, units).__getitem__, names)]


class LinearOutcomes(LatentOutcomes):
    """E[y_j | u] = x'beta_j + omega_j u."""

    @property
    def omega(self) -> np.ndarray:
        """Arms by draws."""
        return np.asarray(self.draw.p.sigma * self.draw.p.rho).T[[0, -1]]

    def overall(self, rows: Places) -> np.ndarray:
        some = slice(None) if rows is None else rows
        return self._lines(weighted_mean(x[some], self.weights[some]) for x in self.units[:2])

    def chosen(self, rows: np.ndarray) -> np.ndarray:
        side, (gamma, z) = self.units.side[rows[0]], with_spare_columns((self.draw.p.gamma, self.units.z[rows]))
        shock = side * average_rows(inverse_mills, (gamma, self.draw.law), side * z, self.weights[rows])
        return self.overall(rows) + self.omega * shock

    def marginal(self, scores: np.ndarray) -> np.ndarray:
        (y0, y1), (omega0, omega1) = self.overall(None), self.omega
        return (y1 - y0)[:, None] + (omega1 - omega0)[:, None] * by_row(self.draw.law).quantile(1 - scores)

    def by_row(self, matrices: Sequence[np.ndarray], names: Sequence[str]) -> Draws:
        units, law = units_of(self.model.info, matrices), self.draw.law
        index, found = self.draw.p.gamma @ units.z.T, dict(zip(("y0", "y1"), self._lines(units[:2]), strict=True))
        if "y1|d" in names:
            found["y1|d"] = found["y1"] + self.omega[1, :, None] * expected_shock(index, np.True_, by_row(law))
        if "propensity" in names:
            found["propensity"] = map_draws(propensity_of, (index, law), batch=256)
        return {name: found[name] for name in names}

    def shown(self, rows: slice) -> np.ndarray:
        units = self.units.take(rows)
        shock = expected_shocks(self.draw.p.gamma @ units.z.T, units.side > 0, self.draw.law)
        y0, y1 = self._lines(units[:2]) + self.omega[..., None] * shock
        return y0 + expected_progress(self.model.info, self.model.prior)[rows] * (y1 - y0)

    def locations(self, arm: int) -> tuple[np.ndarray, np.ndarray]:
        """Points and shares that stand for x'beta in this arm, over all the rows."""
        return location_atoms(np.asarray(self.units.design(arm)), self.draw.p.beta[-arm], self.weights)

    def distributions(self, levels: np.ndarray, gains: bool, rng: np.random.Generator) -> Iterator[Effect]:
        p, law = self.draw[:2]
        if self.model.info.form == "common":  # a shift moves every quantile and every unit alike
            yield from (Effect(f"qte[{level:g}]", np.asarray(p.beta[0][:, -1])) for level in levels)
            yield from [Effect("share_gaining", 1.0 * np.asarray(p.beta[0][:, -1] > 0), in_outcome_units=False)] * gains
            return
        if len(levels):
            y0, y1 = (mixture_quantiles(*self.locations(arm), p.sigma[:, arm], law, levels) for arm in (0, 1))
            yield from (Effect(f"qte[{level:g}]", value) for level, value in zip(levels, (y1 - y0).T, strict=True))
        if gains:
            rest = partial_correlation(self.model, self.draws, rng) * np.sqrt((1 - p.rho**2).prod(axis=1))
            spread = np.sqrt((p.sigma**2).sum(axis=1) - 2 * p.sigma.prod(axis=1) * (p.rho.prod(axis=1) + rest))
            draw, units = means.widened(self.draw._replace(u=spread), self.units)
            share, from_prior = average_rows(_gaining, draw, units, self.weights), bool(self.model.info.complete.all())
            yield Effect("share_gaining", share, UNIDENTIFIED, in_outcome_units=False, from_prior=from_prior)

    def qualified(self, effect: Effect, rows: Places = None) -> Effect:
        effect = extrapolated(effect, self.model.info.identified)
        shift = self.model.info.form == "common" and not effect.name.startswith(("y0", "y1"))  # it needs no moment
        return effect if shift else qualified(effect, self.draw.law)

    def roughly(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mean shock is that of 64 treated rows, under the draws' typical law."""
        treated = np.flatnonzero(self.model.info.treated)
        some, own = treated[:: -(-len(treated) // 64)], self.overall(treated)
        shocks = expected_shock(self.draw.p.gamma @ self.units.z[some].T, np.True_, typical(self.draw.law))
        return self.overall(None), own, own + self.omega * np.average(shocks, axis=1, weights=self.weights[some])

    def _lines(self, designs: Iterable[Array]) -> np.ndarray:
        return np.array([self.draw.p.beta[-arm] @ x.T for arm, x in enumerate(designs)])


def _gaining(draw: Draw, units: Units) -> Array:
    """Here `u` is the scale of e_1 - e_0."""
    return jnp.exp(draw.law.log_cdf((units.x1 @ draw.p.beta[1] - units.x0 @ draw.p.beta[0]) / jnp.asarray(draw.u)))


def latent_outcomes(model: Model, draws: Draws) -> LatentOutcomes:
    return (LinearOutcomes if model.data.outcome.continuous else LatentOutcomes)(model, draws)


def key_effects(model: Model, draws: Draws) -> Draws:
    everyone, treated, chosen = latent_outcomes(model, draws).roughly()
    if model.info.form == "selected":
        return {"mean": treated[1]} | ({"selection_bias": chosen[1] - treated[1]} if model.data.confounding else {})
    found = {"ate": everyone[1] - everyone[0], "att": chosen[1] - chosen[0]}
    return {"ate": found["ate"]} if model.info.form == "common" and model.data.outcome.continuous else found
