"""The likelihood's terms at a few positions, and their sums by cluster, a block of observations at a time.

Derivatives are differences of these values. So one small program serves the check and the scores.
"""

import dataclasses
import functools
from collections.abc import Iterator

import numpy as np

from jaxroy.data.survey import Survey
from jaxroy.models.spec import Model
from jaxroy.numerics.padding import Padded, on_device
from jaxroy.runtime.batching import block_length, map_draws

_BLOCK, _BATCH = 4096, 6  # observations and positions in one call
_PADDED_BLOCK = 1024
_CELLS = 2**22  # positions times observations in memory


class Terms:
    """Of a model's observations. One that is in no cluster is a cluster of its own. Use it in double precision."""

    def __init__(self, model: Model) -> None:
        self.model, self.count = model, len(model.family.observations(model))
        self.weights = np.asarray(model.data.weights)[: self.count] if model.survey.weighted else np.ones(self.count)
        clusters = model.family.clusters(model)
        self.clusters = np.arange(self.count) if clusters is None else clusters

    @functools.cached_property
    def padded(self) -> Padded:
        return on_device(self.model.family.pad, self.model.data)

    @functools.cached_property
    def survey(self) -> Survey:
        """Of the observations, which may be units. The family knows how to carry a grouping of rows over to them."""

        def of_observations(groups: np.ndarray | None) -> np.ndarray | None:
            grouped = dataclasses.replace(self.model, survey=Survey(self.model.survey.weights, groups))
            return None if groups is None else self.model.family.clusters(grouped)

        second, strata = map(of_observations, (self.model.survey.second_clusters, self.model.survey.strata))
        return Survey(self.weights, self.clusters, second_clusters=second, strata=strata)

    def totals(self, values: np.ndarray) -> np.ndarray:
        """By cluster, the weighted sum of a value by observation."""
        return np.bincount(self.clusters, self.weights * values)

    def at(self, positions: np.ndarray) -> np.ndarray:
        """Positions by observations, unweighted."""
        return np.hstack([values for _, values in self.blocks(positions, np.arange(self.count))])

    def by_cluster(self, positions: np.ndarray) -> Iterator[np.ndarray]:
        """The weighted sums, positions by clusters, for successive runs of the clusters."""
        order = np.argsort(self.clusters, kind="stable")
        last, unfinished = -1, np.zeros((len(positions), 0))
        for places, values in self.blocks(positions, order):
            codes = self.clusters[places]
            sums = np.add.reduceat(values * self.weights[places], np.flatnonzero(np.diff(codes, prepend=-1)), axis=1)
            if codes[0] == last:
                sums[:, :1] += unfinished
            else:
                sums = np.hstack([unfinished, sums])
            last, unfinished = codes[-1], sums[:, -1:]
            if sums.shape[1] > 1 and places[-1] != order[-1]:
                yield sums[:, :-1]
        yield sums

    def blocks(self, positions: np.ndarray, places: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        length = block_length(self.count, int(np.clip(_CELLS // len(positions), 16, _BLOCK)))
        batch = _BATCH if len(positions) * _BLOCK <= _CELLS else 32
        if self.padded.places is not None:  # then the block must not depend on the count either
            length, batch = _PADDED_BLOCK, _BATCH
        pointwise, positions = self.model.family.pointwise, self.padded.widen(positions)
        for start in range(0, len(places), length):
            block = places[start : start + length]
            shared = self.padded.data, np.resize(block, length)
            yield (
                block,
                map_draws(pointwise, positions, *shared, batch=batch, in_turn=self.model.in_turn)[:, : len(block)],
            )
