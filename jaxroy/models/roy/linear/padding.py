"""The Roy model's data in a padded shape."""

import dataclasses

from jaxroy.models.roy.linear.coordinates import sections
from jaxroy.models.roy.linear.parameters import ArmOutcomes, Data
from jaxroy.numerics.padding import Padded, padded, room_for, with_zeros


def pad(data: Data) -> Padded:
    layout, known, prior = data.layout, data.estimates, data.prior
    if (room := room_for(len(data.weights), layout.columns.shape[1])) is None:
        return Padded(data)
    length, width = room
    wide = dataclasses.replace(
        data,
        rows=ArmOutcomes(*(with_zeros(part, *room[: part.ndim]) for part in data.rows)),
        masks=tuple(with_zeros(mask, width) for mask in data.masks),
        layout=layout._replace(
            treated=with_zeros(layout.treated, room.blocks),
            columns=with_zeros(layout.columns, room.blocks, width),
            weights=None if layout.weights is None else with_zeros(layout.weights, room.blocks),
            gram=with_zeros(layout.gram, 2, width, width),
            loadings=tuple(with_zeros(part, width, width) for part in layout.loadings),
            unfinished=with_zeros(layout.unfinished, length),
        ),
        prior=prior._replace(**{name: getattr(prior, name).padded(width) for name in ("beta0", "beta1", "gamma")}),
        estimates=known._replace(
            lines=(with_zeros(known.lines[0], 2, width), with_zeros(known.lines[1], 2, width)),
            gamma=with_zeros(known.gamma, width),
        ),
    )
    return padded(wide, sections(data), sections(wide))
