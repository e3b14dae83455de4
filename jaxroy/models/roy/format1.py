"""Fits saved in format 1, which kept no effects: each gives again those that it reported.

The semiparametric bootstrap and the two-step quasi-likelihood are gone. Their parameters are the control functions'
without added terms, and every effect was computed from those, exactly in each draw.
"""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from jaxroy.data.errors import InputError, JaxroyWarning
from jaxroy.models import family_of
from jaxroy.models.parts.design_based.fit import Bounds
from jaxroy.models.parts.selection.policy import Move
from jaxroy.models.rebuilding import rebuilt
from jaxroy.models.roy import effects
from jaxroy.models.roy.control_functions import ControlOutcomes
from jaxroy.models.roy.sample import Places
from jaxroy.models.spec import Draws, Model

_FEW_INCOMPLETE = 25  # whose progress was reported without being asked for
_EXACT_ROWS = 4096


def from_format1(stored: Model, draws: Draws) -> tuple[Model, Draws] | None:
    errors = stored.options.get("errors", "joint")
    if errors != "joint":
        return _of_the_means(stored, errors), draws
    if "rho01" not in stored.dims:
        return None
    model = rebuilt(stored)
    reported = functools.partial(effects.effects, progress=bool(np.sum(~model.info.complete) <= _FEW_INCOMPLETE))
    return dataclasses.replace(model, results=dataclasses.replace(model.results, effects=reported)), draws


def _of_the_means(stored: Model, errors: str) -> Model:
    progress = stored.prior.get("progress")
    prior = {"progress": {"a": progress["a"], "b": progress["b"]}} if progress else None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxroyWarning)
        options = stored.options | {"flexible": False, "prior": prior, "robust": None}
        model = family_of(stored.kind).construct(stored.table, **options)
    if any(tuple(stored.coords[axis]) != model.coords.get(axis) for axis in stored.coords):
        raise InputError("it would differ in its terms.")
    fit = dataclasses.replace(model.data, estimands=(), instruments=(), design=None, bounds=Bounds(-np.inf, np.inf))
    results = model.results
    if errors == "two-step" and model.info.form == "separate":
        results = dataclasses.replace(results, effects=functools.partial(effects.effects, qte=effects.LEVELS))
    kept = {name: getattr(stored, name) for name in ("prior", "rows", "dims", "coords", "survey")}
    kept["options"] = model.options | stored.options
    info = dataclasses.replace(model.info, outcomes=_ExactOutcomes)
    return dataclasses.replace(model, data=fit, info=info, results=results, detail=frozenset(), **kept)


class _ExactOutcomes(ControlOutcomes):
    def __init__(self, model: Model, draws: Draws) -> None:
        ends = [name[3:] for name in ("rho", "rho0", "rho1") if name in draws]
        super().__init__(model, draws | {f"omega{j}": (draws[f"sigma{j}"] * draws[f"rho{j}"])[:, None] for j in ends})

    def chosen(self, rows: np.ndarray) -> np.ndarray:
        return self._by_draw(lambda: ControlOutcomes.chosen(self, rows))

    def flows(self, move: Move) -> Sequence[np.ndarray]:
        return list(self._by_draw(lambda: ControlOutcomes.flows(self, move)))

    def averages(self, rows: Places, rng: np.random.Generator | None) -> dict[str, np.ndarray]:
        places, found = np.arange(len(self.info.y)) if rows is None else rows, {"ate": self.overall(rows)}
        for name, arm in (("att", True), ("atu", False)):
            own = places[self.info.treated[places] == arm]
            found[name] = self.chosen(own) if len(own) else np.nan * found["ate"]
        return found

    def _by_draw(self, compute: Callable[[], Sequence[np.ndarray] | np.ndarray]) -> np.ndarray:
        return np.hstack([np.array(compute()) for _ in self._each_draw()])

    def _each_draw(self) -> Iterator[None]:
        """Expands each draw's means about its own gamma; or on a long table, all of them about their mean."""
        whole = self.p
        count = len(whole.gamma) if len(self.info.y) <= _EXACT_ROWS else 1
        for some in np.split(np.arange(len(whole.gamma)), count):
            parts = {name: getattr(whole, name)[some] for name in whole._fields[:5]}
            self.p = whole._replace(**parts, estimate=parts["gamma"].mean(axis=0))
            yield
        self.p = whole
