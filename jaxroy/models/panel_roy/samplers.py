"""What the engine needs to sample the panel model."""

import dataclasses
import itertools

import numpy as np

from jaxroy.data.errors import InputError
from jaxroy.mcmc.adaptation.modes import Mode
from jaxroy.mcmc.methods import Gibbs
from jaxroy.mcmc.problem import Problem
from jaxroy.models.density import subsample
from jaxroy.models.panel_roy import estimates
from jaxroy.models.panel_roy.coordinates import sections
from jaxroy.models.panel_roy.parameters import Data, PanelModel
from jaxroy.models.parts.errors.tuned import has_tuning
from jaxroy.models.parts.selection.checks import NO_SWEEP
from jaxroy.models.parts.weights import NO_WEIGHTED_SWEEP
from jaxroy.models.spec import Draws

WIDE_NODES = 48
_COARSE_UNITS = 5_000


def problem(model: PanelModel) -> Problem:
    """Given each arm's common correlation the posterior is nearly normal, so those two are the ridge."""
    data, coarse = model.data, _coarse(model.data)
    starts = estimates.starts(coarse or data, model.info.estimates)
    return Problem(
        model.family.log_density,
        data,
        starts,
        ridge=np.eye(starts.shape[1])[[places[-1] for places in _arm_places(data) if data.correlations]],
        spacing=0.5,
        coarse=coarse,
        refine=_across_modes if data.confounding and data.free > 1 else None,
        cost=float(len(data.weights) * (data.nodes + data.periods / 4)),
        pad=model.family.pad,
    )


def gibbs(model: PanelModel) -> Gibbs:
    if not has_tuning(model.data.errors.at(model.data.errors.start(1))):
        raise InputError(NO_SWEEP)
    if model.data.level is not None:
        raise InputError('No Gibbs sweep is written for selection on the level. Use method="auto" or "nuts".')
    if model.survey.weighted:
        raise InputError(NO_WEIGHTED_SWEEP)
    from jaxroy.models.panel_roy.blocks import GIBBS  # NumPyro and BlackJAX are slow to import

    return GIBBS


def chib_evidence(model: PanelModel, draws: Draws, rng: np.random.Generator) -> tuple[float, float]:
    from jaxroy.models.panel_roy.chib import evidence  # likewise

    return evidence(model, draws, rng)


def _arm_places(data: Data) -> list[np.ndarray]:
    """The places in a position of each arm's coefficients and zeta."""
    part = sections(data)
    places = np.arange(part["nu"].stop)
    return [np.append(places[part[f"beta{arm}"]], places[part["zeta"]].reshape(2, -1)[arm]) for arm in (0, 1)]


def _across_modes(target: Problem, modes: tuple[Mode, ...]) -> Problem:
    """The arms are nearly independent, so each mode's untreated half is also tried with each other's treated half.

    Modes that differ in the contrasts between periods are told apart by a third direction of the ridge.
    """
    data, treated = target.data, _arm_places(target.data)[1]
    starts = [mode.position for mode in modes]
    for first, second in itertools.permutations(modes[:4], 2):
        starts.append(first.position.copy())
        starts[-1][treated] = second.position[treated]
    ridge = target.ridge
    if len(modes) > 1 and modes[1].weight > 1e-3 and ridge is not None:
        contrasts = np.concatenate([places[-data.free : -1] for places in _arm_places(data)])
        gap = np.zeros_like(modes[0].position)
        gap[contrasts] = (modes[1].position - modes[0].position)[contrasts]
        ridge = np.vstack([ridge, gap / np.linalg.norm(gap)]) if np.linalg.norm(gap) > 0.25 else ridge
    return dataclasses.replace(target, starts=np.stack(starts), ridge=ridge, coarse=None)


def _coarse(data: Data) -> Data | None:
    """A subsample on which to climb first, unless it has too few of one arm to stand for it."""
    if len(data.weights) <= 2 * _COARSE_UNITS:
        return None
    some = subsample(data, _COARSE_UNITS)
    return some if np.bincount(some.units.treated, minlength=2).min() >= 20 * some.units.x0.shape[2] else None
