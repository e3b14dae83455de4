"""A hurdle model with one of Cragg's likelihoods: its arrays, its prior, and what the first engine needs of it."""

import dataclasses

import jax
import numpy as np

from jaxroy.data.errors import InputError
from jaxroy.mcmc.methods import Gibbs
from jaxroy.mcmc.problem import Problem
from jaxroy.models.density import Density
from jaxroy.models.hurdle import equations
from jaxroy.models.hurdle.equations import Data, Observations, Parameters, Prior, pack, sections, unpack
from jaxroy.models.hurdle.sample import HurdleModel
from jaxroy.models.parts import priors
from jaxroy.models.parts.linear import least_squares, spans_constant, whiten
from jaxroy.models.parts.weights import NO_WEIGHTED_SWEEP, weighted_mean, weighted_sd
from jaxroy.models.spec import Draws, Family
from jaxroy.numerics.padding import Padded, padded, room_for, with_zeros

_GAMMA_SD = 1.0  # a probit's index is unitless, and a vaguer prior would only tilt a Bayes factor towards the Tobit


def with_likelihood(model: HurdleModel) -> HurdleModel:
    info, weights, truncated = model.info, model.survey.weights, model.options["errors"] == "cragg"
    spec, takes_part = priors.read_prior(model.options["prior"], Parameters._fields, {}), info.y > 0
    logs = np.log(np.where(takes_part, info.y, 1.0))
    values, shares = info.y if truncated else logs, weights * takes_part
    mean, sd = float(weighted_mean(values, shares)), weighted_sd(values, shares)
    centred = not truncated and spans_constant(info.how_much.matrix)  # a truncation must stay at zero
    centre, scale = (mean, sd) if centred else (0.0, float(np.hypot(mean, sd)))
    (z, of_gamma), (x, of_beta) = whiten(info.whether.matrix), whiten(info.how_much.matrix, centre, scale)
    amount, log_unit = takes_part * (values - centre) / scale, np.log(scale) + (0.0 if truncated else 1.0) * logs

    rough, squares, df = least_squares(x[takes_part], amount[takes_part], weights[takes_part])
    if df > 0 and squares < 1e-14 * df:
        raise InputError(f"The outcome formula fits {info.outcome} exactly. Remove the term that it was computed from.")
    variance = scale**2 * squares / df if df > 0 else sd**2
    constant = (mean - centre) / scale * x.mean(axis=0)  # the coefficients that give the mean
    record: priors.Record = {}
    gamma, record["gamma"] = priors.normal_prior("gamma", spec.get("gamma"), info.whether.names, of_gamma, 0, _GAMMA_SD)
    beta, record["beta"] = priors.normal_prior("beta", spec.get("beta"), info.how_much.names, of_beta, constant)
    sigma, record["sigma"] = priors.inverse_wishart_prior(
        "sigma", spec.get("sigma"), 3.0, variance * np.eye(1), [scale]
    )
    prior = Prior(gamma, beta, sigma, sigma.log_constant())
    rows = Observations(z, x, takes_part, amount, log_unit)
    return dataclasses.replace(
        model,
        data=Data(rows, weights, prior, rough, np.ones(len(rough), bool), truncated),
        info=dataclasses.replace(info, bases=(of_gamma, of_beta), scale=scale),
        prior=record,
        dims=model.dims | {"sigma": ()},
        family=FAMILY,
        measure=f"probabilities for {np.sum(~takes_part)} censored rows",  # as a Tobit's, so that they compare
    )


def name_parameters(model: HurdleModel, p: Parameters) -> Draws:
    gamma, beta = model.info.bases
    return {
        "gamma": gamma.to_user(p.gamma),
        "beta": beta.to_user(p.beta),
        "sigma": np.asarray(p.sigma) * model.info.scale,
    }


def inner_parameters(model: HurdleModel, draws: Draws) -> Parameters:
    gamma, beta = model.info.bases
    return Parameters(gamma.to_inner(draws["gamma"]), beta.to_inner(draws["beta"]), draws["sigma"] / model.info.scale)


def _constrain(model: HurdleModel, positions: np.ndarray) -> Draws:
    return name_parameters(model, unpack(positions, model.data, np))


def _unconstrain(model: HurdleModel, draws: Draws) -> np.ndarray:
    return np.asarray(pack(inner_parameters(model, draws), model.data, np))


def _problem(model: HurdleModel) -> Problem:
    """Given sigma the posterior is log-concave, so under truncation sigma is the ridge."""
    data, rows = model.data, model.data.rows
    start = np.zeros((1, sections(data)["sigma"].stop))
    start[0, -1] = np.log(max(np.std((rows.amount - rows.x @ data.centre)[rows.takes_part]), 1e-3))
    ridge = np.eye(start.shape[1])[-1:] if data.truncated else None
    cost = float(len(data.weights) * (1 + data.truncated))
    return Problem(model.family.log_density, data, start, ridge=ridge, spacing=0.2, cost=cost, pad=model.family.pad)


def _pad(data: Data) -> Padded:
    if (room := room_for(len(data.weights), max(data.rows.z.shape[1], data.rows.x.shape[1]))) is None:
        return Padded(data)
    width, prior = room.columns, data.prior
    rows, weights = jax.tree.map(lambda part: with_zeros(part, *room[: part.ndim]), (data.rows, data.weights))
    prior = prior._replace(gamma=prior.gamma.padded(width), beta=prior.beta.padded(width))
    wide = Data(rows, weights, prior, with_zeros(data.centre, width), with_zeros(data.mask, width), data.truncated)
    return padded(wide, sections(data), sections(wide))


def _gibbs(model: HurdleModel) -> Gibbs:
    if model.survey.weighted:
        raise InputError(NO_WEIGHTED_SWEEP)
    from jaxroy.models.hurdle.blocks import GIBBS  # NumPyro is slow to import

    return GIBBS


def _draw_prior(model: HurdleModel, count: int, rng: np.random.Generator) -> Draws:
    gamma, beta, variance = (law.draw(count, rng) for law in model.data.prior[:3])
    return name_parameters(model, Parameters(gamma, beta, np.sqrt(variance[:, 0, 0])))


FAMILY = Family(
    density=Density(unpack, equations.log_jacobian, equations.log_prior, equations.terms),
    constrain=_constrain,
    unconstrain=_unconstrain,
    problem=_problem,
    pad=_pad,
    gibbs=_gibbs,
    draw_prior=_draw_prior,
    fewer_assumptions="Leave errors and prior out, which assumes only the means",
)
