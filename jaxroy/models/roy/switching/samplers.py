"""What the engine needs to sample these models."""

import itertools

import numpy as np

from jaxroy.mcmc.problem import Problem
from jaxroy.models.density import subsample
from jaxroy.models.roy.switching.coordinates import scale_of, sections
from jaxroy.models.roy.switching.parameters import Data, SwitchingModel

_COARSE_ROWS = 10_000
_GRIDS = {1: (0.0, -0.5, 0.5, -1.0, 1.0, -1.8, 1.8), 2: (0.0, -0.9, 0.9)}  # of atanh rho, by the number of equations


def problem(model: SwitchingModel) -> Problem:
    """Given the correlations the posterior is nearly normal, so they are the ridge, and the starts a grid in them."""
    data, starts = model.data, _starts(model.data)
    smaller_arm = np.bincount(data.rows.treated, data.weights, minlength=2).min()
    return Problem(
        model.family.log_density,
        data,
        starts,
        ridge=np.eye(starts.shape[1])[sections(data)["rho"]],
        spacing=min(0.6, 1.6 * smaller_arm**-0.25),
        coarse=_coarse(data) if len(data.weights) > 2 * _COARSE_ROWS else None,
        cost=float(len(data.weights) * (1 if data.outcome.continuous else 8)),
        pad=model.family.pad,
    )


def _starts(data: Data) -> np.ndarray:
    """The quick estimates, which in these coordinates suit every rho."""
    known, count = data.estimates, len(data.rows.x)
    fixed = np.concatenate(
        [*known.beta, known.gamma, scale_of(data).inverse(known.sd, np) if data.outcome.scaled else []]
    )
    grid = np.array(list(itertools.product(_GRIDS[count], repeat=count * data.confounding)))
    return np.hstack([np.tile(fixed, (len(grid), 1)), grid, *data.errors.pack(data.errors.start(len(grid)), np)])


def _coarse(data: Data) -> Data | None:
    """A subsample on which to climb first, unless it has too few of one arm to stand for it."""
    some = subsample(data, _COARSE_ROWS)
    return some if np.bincount(some.rows.treated, minlength=2).min() >= 20 * len(data.masks[0]) else None
