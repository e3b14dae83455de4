"""A small panel with spare units and covariates, so that the next specification or subsample shares its sweep.

The periods, the cohorts and the events keep their numbers: the time of a sweep grows with their cube.
"""

import dataclasses

import numpy as np

from jaxroy.models.parts.priors import Normal
from jaxroy.models.twfe.hierarchical.coordinates import sections
from jaxroy.models.twfe.hierarchical.grid import Lags, group_units
from jaxroy.models.twfe.hierarchical.parameters import Data
from jaxroy.numerics.arrays import Array
from jaxroy.numerics.padding import Padded, with_zeros
from jaxroy.runtime.devices import on_cpu

_UNITS, _COLUMNS = (64, 128, 208, 320, 512, 768, 1024), (16, 32)
_MOST_CELLS = 2**14  # beyond which a fit outlasts its compilation


def pad(data: Data) -> Padded:
    """Spare units have no rows. Half-Cauchy scales get none, since a move picks among them by their precisions."""
    columns, _, units = data.x.shape
    if units > _UNITS[-1] or columns > _COLUMNS[-1] or data.y.size > _MOST_CELLS or not on_cpu():
        return Padded(data)
    room = units if data.half_cauchy else _UNITS[np.searchsorted(_UNITS, units)]
    wide = _with_units(data, room)
    if columns > (not data.effects):  # the static design's treatment is a column too
        wide = _with_columns(wide, _COLUMNS[np.searchsorted(_COLUMNS, columns)])

    parts = {name: np.arange(part.start, part.stop) for name, part in sections(wide).items()}
    spare = slice(wide.pools.shape[1] - data.effects - (len(wide.x) - columns), wide.pools.shape[1] - data.effects)
    parts["coefficients"] = np.delete(parts["coefficients"], spare)
    parts["units"], parts["sigma"] = parts["units"].reshape(-1, room)[:, :units].ravel(), parts["sigma"][:units]
    return Padded(wide, np.concatenate(list(parts.values())), sections(wide)["sigma"].stop)


def _with_units(data: Data, room: int) -> Data:
    lags, y = data.lags, with_zeros(data.y, None, room)
    if lags is not None and lags.gap.shape[1] > 1:
        previous, following, gap = (with_zeros(part, None, room) for part in lags[:3])
        lags = Lags(previous, following, gap, lags.spans)
    wide = dataclasses.replace(
        data,
        y=y,
        x=with_zeros(data.x, None, None, room),
        rows=with_zeros(data.rows, None, y.size),
        lags=lags,
        cohorts=group_units(with_zeros(data.cohorts.of_unit, room), np.asarray(data.cohorts.slot)),
    )
    return wide.take(np.arange(y.size), with_zeros(data.weights, y.size))


def _with_columns(data: Data, width: int) -> Data:
    """A spare column is zero, and its coefficient standard normal."""
    first, count = data.pools.shape[1] - data.effects, width - len(data.x)

    def spread(array: Array) -> np.ndarray:
        return np.insert(array, [first] * count, 0.0, axis=-1)

    law, own = data.prior.coefficients, np.diag(1 - spread(np.ones(len(data.prior.precision))))
    whitener = spread(spread(law.whitener).T).T + own
    law = Normal(spread(law.mean), whitener, law.constant - count * np.log(2 * np.pi) / 2)
    return dataclasses.replace(
        data,
        x=with_zeros(data.x, width),
        columns=np.array(len(data.x)),
        prior=data.prior._replace(coefficients=law, precision=law.precision),
        pools=spread(data.pools),
        guess=spread(data.guess),
        information=spread(data.information),
    )
