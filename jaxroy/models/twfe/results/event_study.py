"""The effects by time since adoption, and a band that holds them all at once."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxroy.data.errors import InputError
from jaxroy.data.options import check_flag
from jaxroy.models.spec import Effect
from jaxroy.models.twfe.design.events import check_window
from jaxroy.models.twfe.results.cells import Cells
from jaxroy.models.twfe.results.info import TwfeModel


class Window(NamedTuple):
    """The event times beyond the `ends` are averaged into the nearer one; or left out, if it is `balanced`."""

    ends: tuple[int, int] | None
    balanced: bool = False

    def of(self, table: Cells) -> Cells:
        return _balanced(table, self.ends) if self.balanced and self.ends else table

    def times(self, table: Cells) -> np.ndarray:
        return table.time if self.ends is None else np.clip(table.time, *self.ends)


def read_window(model: TwfeModel, window: object, balanced: object = False) -> Window:
    ends = check_window(model.options["window"] if window is None else window, model.info.events.onset)
    if check_flag("balanced", balanced) and ends is None:
        raise InputError("balanced=True keeps the cohorts that are seen throughout a window, such as window=[-3, 3].")
    return Window(ends, bool(balanced))


def event_effects(table: Cells, window: Window) -> list[Effect]:
    table, ends = window.of(table), () if window.balanced else window.ends or ()
    time, notes = (
        window.times(table),
        dict(zip(ends, ("this event time and all before", "this and all after"), strict=False)),
    )
    notes |= dict.fromkeys(range(table.onset, 0), "anticipated, and not in att")
    found = [
        table.average(f"event[{when}]", (time == when) & ~table.reference, notes.get(when, ""))
        for when in np.unique(time[~table.reference])
    ]
    one_lead = time.min(initial=0) == table.onset - 1 and (table.before & ~table.reference).any()
    if one_lead and not table.rebased.all() and not window.balanced:
        note = "measured from their own mean, all the leads together are zero: see pretrend, or widen the window"
        found[0] = dataclasses.replace(found[0], draws=np.full(len(table.effects), np.nan), note=note)
    return found


def _balanced(table: Cells, ends: tuple[int, int]) -> Cells:
    """The cells within the window, of the cohorts that are seen throughout it. Each cohort keeps one weight."""
    inside = (table.time >= ends[0]) & (table.time <= ends[1]) & table.identified
    cohorts, times = np.unique(np.stack([table.cohort, table.time])[:, inside], axis=1)
    whole = np.bincount(cohorts, minlength=len(table.base)) == len(np.union1d(times, ends))
    if not whole.any():
        raise InputError(f"No cohort is seen at every event time from {ends[0]} to {ends[1]}. Narrow the window.")
    table = table.take(inside & whole[table.cohort])
    sizes = np.bincount(table.cohort, table.weight) / np.maximum(np.bincount(table.cohort), 1)
    return table._replace(weight=sizes[table.cohort]) if table.expected is None else table


def simultaneous_band(draws: np.ndarray, level: float) -> np.ndarray:
    """Lower and upper ends that hold every column at once in a share `level` of the draws.

    They are pointwise intervals at one common level, raised until they do (Montiel Olea and Plagborg-Moller, 2019).
    """
    order = np.argsort(draws, axis=0)
    ranks = np.argsort(order, axis=0)
    depth = int(np.quantile(np.minimum(ranks, len(draws) - 1 - ranks).min(axis=1), 1 - level, method="lower"))
    return np.take_along_axis(draws, order[[depth, -1 - depth]], axis=0)


def with_bands(found: list[Effect], level: float) -> Iterator[Effect]:
    known = [effect for effect in found if np.isfinite(effect.draws[0])]
    ends = list(simultaneous_band(np.column_stack([effect.draws for effect in known]), level).T) if known else []
    columns = {e.name: {"band_lower": low, "band_upper": high} for e, (low, high) in zip(known, ends, strict=True)}
    return (dataclasses.replace(effect, columns=effect.columns | columns.get(effect.name, {})) for effect in found)
