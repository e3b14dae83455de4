"""A Tobit from a file of format 1: robust only with weights or clusters, and with a distance along every term."""

import dataclasses

from jaxroy.models.rebuilding import rebuilt
from jaxroy.models.spec import Draws, Model


def from_format1(stored: Model, draws: Draws) -> tuple[Model, Draws]:
    robust, surveyed = stored.options.get("robust"), any(map(stored.options.get, ("weights", "cluster")))
    model = rebuilt(stored, robust=surveyed if robust is None else robust)
    return dataclasses.replace(model, info=dataclasses.replace(model.info, quantities_only=False)), draws
