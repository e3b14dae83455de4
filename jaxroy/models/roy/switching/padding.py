"""The data in a padded shape."""

import dataclasses

import jax

from jaxroy.models.roy.switching.coordinates import sections
from jaxroy.models.roy.switching.parameters import Data
from jaxroy.numerics.padding import Padded, padded, room_for, with_zeros


def pad(data: Data) -> Padded:
    known, prior = data.estimates, data.prior
    if (room := room_for(len(data.weights), max(map(len, data.masks)))) is None:
        return Padded(data)
    vectors = data.masks, known.beta, known.bias, known.gamma
    masks, beta, bias, gamma = jax.tree.map(lambda vector: with_zeros(vector, room.columns), vectors)
    shapes = {1: (room.blocks,), 2: (room.blocks,), 3: (room.blocks, room.columns)}
    wide = dataclasses.replace(
        data,
        rows=jax.tree.map(lambda part: with_zeros(part, *room[: part.ndim]), data.rows),
        blocks=jax.tree.map(lambda part: with_zeros(part, *shapes[part.ndim]), data.blocks),
        masks=masks,
        prior=prior._replace(
            beta=tuple(law.padded(room.columns) for law in prior.beta), gamma=prior.gamma.padded(room.columns)
        ),
        estimates=known._replace(beta=beta, bias=bias, gamma=gamma),
    )
    return padded(wide, sections(data), sections(wide))
