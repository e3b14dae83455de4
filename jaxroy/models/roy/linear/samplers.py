"""What the engine needs to sample the Roy model, and the checks on what comes back."""

from collections.abc import Iterator

import numpy as np

from jaxroy.data.errors import InputError
from jaxroy.mcmc.methods import Gibbs
from jaxroy.mcmc.mixture import log_sum
from jaxroy.mcmc.problem import Problem
from jaxroy.models.density import subsample
from jaxroy.models.findings import Finding
from jaxroy.models.parts.errors import by_row
from jaxroy.models.parts.weights import NO_WEIGHTED_SWEEP
from jaxroy.models.roy.linear import estimates
from jaxroy.models.roy.linear.coordinates import law_of, name_parameters, sections, user_parameters
from jaxroy.models.roy.linear.parameters import Data, Parameters, RoyModel
from jaxroy.models.roy.linear.prior import beta_rule
from jaxroy.models.spec import Draws

_COARSE_ROWS = 20_000
_INFORMATIVE_ROWS = 30  # with fewer incomplete rows, corr(e0, e1 | u) keeps the nearly normal shape of its prior


def problem(model: RoyModel) -> Problem:
    """Given the correlations the posterior is nearly normal, so they are the ridge, and the starts a grid in them."""
    data, starts = model.data, estimates.starts(model.data)
    unfinished, smaller_arm = int(data.layout.unfinished_count), np.bincount(data.rows.treated, data.weights).min()
    axes, place = np.eye(starts.shape[1]), sections(data)
    return Problem(
        model.family.log_density,
        data,
        starts,
        ridge=np.vstack([axes[place[name]] for name in ["rho", *["partial"] * (unfinished >= _INFORMATIVE_ROWS)]]),
        spacing=min(0.6, 1.6 * smaller_arm**-0.25),
        coarse=_coarse(data) if len(data.weights) > 2 * _COARSE_ROWS else None,
        cost=float(len(data.weights) + unfinished * (len(data.rule.ratios) if data.incomplete == "progress" else 100)),
        pad=model.family.pad,
    )


def gibbs(model: RoyModel) -> Gibbs:
    if model.survey.weighted:
        raise InputError(NO_WEIGHTED_SWEEP)
    from jaxroy.models.roy.blocks import GIBBS  # NumPyro and BlackJAX are slow to import

    return GIBBS


def draw_prior(model: RoyModel, count: int, rng: np.random.Generator) -> Draws:
    prior = model.data.prior
    phi = prior.phi.draw(count, rng)
    omega = prior.omega.draw(count, rng) * model.data.confounding
    noise = np.diagonal(phi, axis1=1, axis2=2)
    sigma = np.sqrt(noise + omega**2)
    beta0, beta1, gamma = (law.draw(count, rng) for law in (prior.beta0, prior.beta1, prior.gamma))
    nu = model.data.errors.draw_prior(count, rng)
    partial = phi[:, 0, 1] / np.sqrt(noise.prod(axis=1))
    return name_parameters(model, Parameters(beta0, beta1, gamma, sigma, omega / sigma, partial, nu))


def _coarse(data: Data) -> Data | None:
    """A subsample on which to climb first, unless it has too few of one arm to stand for it."""
    some = subsample(data, _COARSE_ROWS)
    return (
        some
        if np.bincount(some.rows.treated[some.rows.complete], minlength=2).min() >= 20 * len(data.masks[0])
        else None
    )


def check_quadrature(model: RoyModel, draws: Draws, rng: np.random.Generator) -> Iterator[Finding]:
    """Whether a rule with four times the nodes would reweigh the draws. Only the density of y is sharp in the ratio."""
    if (data := model.data).incomplete != "progress":
        return
    nodes, count = len(data.rule.ratios), int(data.layout.unfinished_count)
    p = user_parameters(model, {name: value[:: max(1, len(value) // 32)][:32] for name, value in draws.items()})
    places = data.layout.unfinished[: count : -(-count // 128)]
    gap0, gap1 = (model.info.y[places] - p[arm] @ model.info.designs[arm].matrix[places].T for arm in (0, 1))

    def log_likelihood(size: int) -> np.ndarray:
        ratios, weights = beta_rule(size, model.prior["progress"]["a"], model.prior["progress"]["b"])
        r = ratios[:, None, None]
        first, second = (1 - r) * p.sigma[:, :1], r * p.sigma[:, 1:]
        variance = first**2 + second**2 + 2 * first * second * p.rho01[:, None]
        e = ((1 - r) * gap0 + r * gap1) / np.sqrt(variance)
        terms = np.log(by_row(law_of(model, p)).pdf(e) + 1e-300) - np.log(variance) / 2
        return count * log_sum(terms + np.log(weights + 1e-300)[:, None, None]).mean(axis=1)

    if np.std(log_likelihood(min(4 * nodes, 1024)) - log_likelihood(nodes)) < 0.1:
        yield Finding("Quadrature", "passed", f"The {nodes} nodes for progress suffice")
    else:
        result, advice = (
            f"The {nodes} quadrature nodes for progress are too few",
            f"Refit with nodes={min(4 * nodes, 1024)}",
        )
        yield Finding("Quadrature", "warning", result, advice, f"{result}. {advice}.")
