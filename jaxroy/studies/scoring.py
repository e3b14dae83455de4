"""From a replication's fit to its rows of results."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxroy.analysis.tables import effect_draws, parameter_draws, tabulate
from jaxroy.data.errors import InputError, listing
from jaxroy.inference.fit import Fit
from jaxroy.models.spec import Effect
from jaxroy.studies.calibration import LIKELIHOOD, log_likelihoods, rank, spaced
from jaxroy.studies.cases import Case, name_in_part
from jaxroy.studies.columns import POSTERIOR
from jaxroy.studies.rivals import Rival


def score(case: Case, fit: Fit, options: dict[str, Any], level: float) -> list[dict[str, Any]]:
    """A row for each quantity that both the fit and the truth name."""
    rng = np.random.default_rng(np.random.SeedSequence(fit.settings["seed"], spawn_key=(4,)))
    found = list(_quantities(case, fit, options))
    posterior = tabulate(found, fit.shape, level, fit.independent)[list(POSTERIOR)].to_numpy()
    rows: list[dict[str, Any]] = [
        {"name": effect.name, "truth": (truth := case.truth[_target(effect)]), "rank": rank(effect.draws, truth, rng)}
        | dict(zip(POSTERIOR, values, strict=True))
        for effect, values in zip(found, posterior, strict=True)
    ]
    if case.drawn is not None and LIKELIHOOD in case.truth:
        both = {
            name: np.concatenate([case.drawn[name], draws[spaced(len(draws))]]) for name, draws in fit.pooled.items()
        }
        values = log_likelihoods(fit.model, both)
        summary = tabulate([Effect(LIKELIHOOD, values[1:])], (1, len(values) - 1), level).iloc[0]
        rows.append({"name": LIKELIHOOD, "truth": values[0], "rank": rank(values[1:], values[0], rng)})
        rows[-1] |= {column: summary[column] for column in POSTERIOR[:5]}
    if not rows:
        raise InputError(f"The fit reports none of the quantities that have true values: {listing(list(case.truth))}.")
    shared = {"converged": fit.converged, "kernel": fit.sampler["kernel"], "warnings": "\n".join(fit.warnings) or None}
    return [row | shared | {"name": name_in_part(row["name"], case.part)} for row in rows]


def score_rival(rival: Rival) -> list[dict[str, Any]]:
    """A row for each quantity that both the estimator and the truth name."""
    names = [name for name in rival.estimates if name in rival.truth]
    if not names:
        raise InputError(
            f"The estimator reports {listing(list(rival.estimates)) or 'nothing'}, and none of the quantities that "
            f"have true values: {listing(list(rival.truth))}."
        )
    return [
        {"name": name_in_part(name, rival.part), "truth": rival.truth[name], "converged": True, "sd": found["se"]}
        | {"mean": found["estimate"], "median": found["estimate"], "lower": found["lower"], "upper": found["upper"]}
        for name, found in ((name, rival.estimates[name]) for name in names)
    ]


def _quantities(case: Case, fit: Fit, options: dict[str, Any]) -> Iterator[Effect]:
    """Effects are computed one by one, and only until all that are wanted have appeared."""
    model = fit.model
    yield from (effect for effect in parameter_draws(fit, detail=True) if effect.name in case.truth)
    wanted = {name for name in case.truth if name.partition("[")[0] not in model.dims} - {LIKELIHOOD}
    if case.drawn is not None:
        effects: Any = [model.results.headline(model, fit.pooled)]
    else:
        effects = effect_draws(fit, **options) if wanted else ()
    for effect in effects:
        if effect.name in wanted or (effect.bounds is not None and _target(effect) in case.truth):
            wanted.discard(effect.name)
            yield effect
        if not wanted and not options:
            return


def _target(effect: Effect) -> str:
    """An interval that holds a set, such as att[M=1], is scored against the effect that it bounds."""
    return effect.name if effect.bounds is None else re.sub(r"\[\w+=[^]]*]|,\w+=[^]]*", "", effect.name)
