"""The checks of the likelihood's posterior."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr

from jaxroy.mcmc.problem import Problem
from jaxroy.models.findings import Finding
from jaxroy.models.panel_roy.coordinates import unconstrain, values
from jaxroy.models.panel_roy.effects import key_effects
from jaxroy.models.panel_roy.parameters import PanelModel
from jaxroy.models.panel_roy.sample import fit_pooled
from jaxroy.models.panel_roy.samplers import WIDE_NODES
from jaxroy.models.parts.errors.moments import tail_finding
from jaxroy.models.parts.figures import thin
from jaxroy.models.parts.selection.checks import edge_findings
from jaxroy.models.parts.selection.estimator_choice import PLAIN_CALL
from jaxroy.models.spec import Draws
from jaxroy.runtime.batching import map_draws

LEVEL = "Selection on the level"
_SURE = 0.025  # for each of the two effects
_LEAST_SHARE = 0.2  # of the control function's variance that its gap from the fit is taken to have
_DRAWS = 1000


class Gap(NamedTuple):
    chance: float  # of so wide a one, if the likelihood is right
    effect: str
    fitted: float
    estimate: float
    error: float


def check_errors(model: PanelModel, draws: Draws, rng: np.random.Generator) -> Iterator[Finding]:
    v, data = values(model, draws), model.data
    length = np.hypot(np.linalg.norm(v.rho, axis=2), 0.0 if v.rho_level is None else v.rho_level)
    kinds = ["rho"] * data.confounding + ["rho_level"] * (data.level is not None)
    for arm in (0, 1) if kinds else ():
        yield from edge_findings(" with ".join(f"{kind}{arm}" for kind in kinds), length[:, arm])
    if v.law.nu is not None:
        yield tail_finding(v.law)


def check_level(model: PanelModel, draws: Draws, rng: np.random.Generator) -> Iterator[Finding]:
    """Against Heckman's control function, which lets selection act on a unit's whole residual."""
    if not model.data.correlations or not model.info.has_level:
        return
    worst, modelled = min(_gaps(model, draws, rng)), model.data.level is not None
    found = (
        f"A control function puts the {worst.effect.upper()} at {worst.estimate:.3g} (SE {worst.error:.2g}), against "
        f"{worst.fitted:.3g} here"
    )
    if worst.chance >= _SURE and modelled:
        yield Finding(LEVEL, "handled", f"The random intercept may be correlated with the choice. {found}")
    elif worst.chance >= _SURE:  # the test misses mild selection
        yield Finding(LEVEL, "unchecked", f"It is assumed away. {found}", "Compare with the plain call")
    elif modelled:
        message = (
            f"{found}, which is further than chance explains. The errors or the levels may not follow the assumed law, "
            f"under which a level is normal, with one variance in both arms. {PLAIN_CALL}."
        )
        yield Finding(LEVEL, "warning", "The levels may not follow the assumed law", PLAIN_CALL, message)
    else:
        message = (
            f"{found}, which is further than chance explains. Units may select on their lasting level, which this "
            f'likelihood takes to be unrelated to the choice. {PLAIN_CALL}; or for a likelihood, confounding="both".'
        )
        yield Finding(LEVEL, "warning", "Units seem to select on their lasting level", PLAIN_CALL, message)


def _gaps(model: PanelModel, draws: Draws, rng: np.random.Generator) -> Iterator[Gap]:
    """Hausman's (1978) test for the ATE and the ATT: the gap's variance is the rival's less the posterior's."""
    survey = model.survey
    survey = dataclasses.replace(survey, clusters=model.info.units.codes) if survey.clusters is None else survey
    rival = fit_pooled(model.info, model.table, survey, flexible=False, degree=1)
    means, df = rival.means(rival.draw(_DRAWS, rng)), 1 / (survey.shares**2).sum() - 1
    for name, posterior in key_effects(model, thin(draws, _DRAWS // 2)).items():
        effect = means[name][1] - means[name][0]
        variance = max(effect.var() - posterior.var(), _LEAST_SHARE * effect.var(), 1e-300)
        chance = 2 * stdtr(df, -abs(effect.mean() - posterior.mean()) / np.sqrt(variance))
        yield Gap(chance, name, posterior.mean(), effect.mean(), effect.std())


def check_quadrature(model: PanelModel, draws: Draws, rng: np.random.Generator) -> Iterator[Finding]:
    """Whether a finer rule, which would see a second peak, would reweigh the draws or move the evidence."""
    if model.data.nodes == 1:
        return
    positions, log_density = unconstrain(model, thin(draws, 8)), model.family.log_density
    finer = dataclasses.replace(model.data, nodes=max(WIDE_NODES, 2 * model.data.nodes))
    used = Problem(log_density, model.data, positions, pad=model.family.pad)
    rule = model.family.pad(finer)
    gaps = map_draws(log_density, rule.widen(positions), rule.data, batch=8)
    gaps -= used.gradients(positions)[0]  # every method has compiled this
    if gaps.std() < 0.05 and abs(gaps.mean()) < 0.1 * max(1, model.data.weights.sum() / 1000):
        yield Finding("Quadrature", "passed", f"{model.data.nodes} nodes give the log-likelihood of {finer.nodes}")
        return
    result = f"The {model.data.nodes} quadrature nodes are too few for these data"
    advice = f"Refit with nodes={finer.nodes}"
    message = f"{result}: the log-likelihood is off by up to {np.abs(gaps).max():.2g}. {advice}."
    yield Finding("Quadrature", "warning", result, advice, message)
