"""Effects within groups of rows, and the differences between the groups."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from jaxroy.models.groups import Grouping, subgroups
from jaxroy.models.spec import Draws, Effect
from jaxroy.models.twfe.design.events import MOST_EFFECTS
from jaxroy.models.twfe.results.cells import Views
from jaxroy.models.twfe.results.event_study import Window, event_effects
from jaxroy.models.twfe.results.info import TwfeModel, of_rows

MOST_TOGETHER = 12  # groups that are drawn together, and so have event studies and differences


def treated_groups(model: TwfeModel, by: Grouping) -> dict[str, np.ndarray]:
    treated = model.info.panel.in_force
    return {name: rows for name, rows in subgroups(model, by) if treated[rows].any()}


def are_few(model: TwfeModel, groups: dict[str, np.ndarray]) -> bool:
    return len(groups) <= min(MOST_TOGETHER, 2 * MOST_EFFECTS // len(model.info.events.labels))


def subgroup_effects(
    model: TwfeModel, draws: Draws, rng: np.random.Generator, by: Grouping, reference: object, window: Window
) -> Iterator[Effect]:
    groups, split = treated_groups(model, by), model.info.estimator.subgroups
    if split is None:
        for name, rows in groups.items():
            table = model.info.estimator.views(of_rows(model, rows), draws, None).averaged._replace(outcome=None)
            yield table.average(f"att[{name}]", table.time >= 0, "differs from att only in its mix of cells")
    elif are_few(model, groups):
        views = dict(zip(groups, split(model, draws, rng, list(groups.values()), reference), strict=True))
        yield from _with_differences(views, window)
    else:
        yield from (_att(name, split(model, draws, rng, [rows], None)[0]) for name, rows in groups.items())


def _att(name: str, views: Views) -> Effect:
    return views.averaged.average(f"att[{name}]", views.averaged.time >= 0)


def _with_differences(views: dict[str, Views], window: Window) -> Iterator[Effect]:
    """Each later group less the first."""
    (first, *others), atts = views, {name: _att(name, own) for name, own in views.items()}
    yield from atts.values()
    yield from (Effect(f"att_difference[{name} - {first}]", atts[name].draws - atts[first].draws) for name in others)
    paths = {
        name: {effect.name[len("event[") : -1]: effect for effect in event_effects(own.pictured, window)}
        for name, own in views.items()
    }
    known = {name: {when: e for when, e in path.items() if np.isfinite(e.draws[0])} for name, path in paths.items()}
    for name, path in known.items():
        yield from (dataclasses.replace(effect, name=f"group_event[{name},{when}]") for when, effect in path.items())
    for name in others:
        for when in (when for when in known[name] if when in known[first]):
            gap = known[name][when].draws - known[first][when].draws
            yield Effect(f"event_difference[{name} - {first},{when}]", gap)
