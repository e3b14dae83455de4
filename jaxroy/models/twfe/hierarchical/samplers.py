"""The three samplers, and where they start."""

import dataclasses

import jax
import numpy as np

from jaxroy.data.errors import InputError
from jaxroy.mcmc import methods
from jaxroy.mcmc.driver import Sampler, run_chains, run_chunks, schedule, stepwise
from jaxroy.mcmc.problem import Problem
from jaxroy.models.parts.errors import Normal, StudentT
from jaxroy.models.twfe.hierarchical import iterative, sweep, ties
from jaxroy.models.twfe.hierarchical.coordinates import pack, sections, unpack
from jaxroy.models.twfe.hierarchical.padding import pad
from jaxroy.models.twfe.hierarchical.parameters import Data, HierarchicalModel, Parameters

_CHUNK_NUMBERS = 500_000  # held for each chain between returns to Python
_SMALL = 5000  # pairs of a unit and a period; with so few, a pool's SD is loosely known and mixes more slowly
_PILOTS = (5, 25)  # sweeps before each new guide
_DENSE = 600  # up to this many parameters, NUTS is whitened by their whole covariance


def sampler(model: HierarchicalModel, method: str, chains: int, rng: np.random.Generator) -> Sampler:
    data = model.data
    any_weights = isinstance(data.errors.at(None), Normal) and not data.unit_scales
    if not any_weights and not np.isin(data.counts.grid, (0, 1)).all():
        raise InputError("With t errors or a scale for each unit, the sweeps are written for weights of 0 or 1.")
    starts = _starts(model, chains, rng)
    if method == "gibbs" or not isinstance(data.errors.at(None), Normal | StudentT):
        sweeps = methods.gibbs_from(
            model.family.gibbs(model), data, np.asarray(pack(starts, data, np)), rng, warmup=300
        )
    else:
        sweeps = (_by_conjugate_gradients if iterative.pays(data) else _padded)(data, starts, rng)
    sweeps = dataclasses.replace(sweeps, length=_chunk_length(sweeps.arguments), advice=ties.COLLAPSE)
    return _nuts(model, sweeps, chains, rng) if method == "nuts" else sweeps


def gibbs(model: HierarchicalModel) -> methods.Gibbs:
    from jaxroy.models.twfe.blocks import GIBBS  # NumPyro and BlackJAX are slow to import

    return GIBBS


def problem(model: HierarchicalModel) -> Problem:
    rows = model.data.y.size
    start = np.asarray(pack(_starts(model, 1, None), model.data, np))
    return Problem(model.family.log_density, model.data, start, cost=float(rows), batch=4 if rows > 5000 else 32)


def _nuts(model: HierarchicalModel, sweeps: Sampler, chains: int, rng: np.random.Generator) -> Sampler:
    """A posterior with a scale for each unit has no useful mode, so a short run of the sweep gives the metric."""
    size = sections(model.data)["sigma"].stop
    dense = size <= _DENSE
    pilot = run_chains(sweeps, int(rng.integers(2**31)), -(-(20 * size if dense else 200) // chains) + 50).positions
    points = (sweeps.restore or np.asarray)(pilot.reshape(-1, pilot.shape[2]))
    root = np.linalg.cholesky(np.cov(points.T)) if dense else points.std(axis=0)
    last = points.reshape(chains, -1, size)[:, -1]
    return methods.nuts_from(problem(model), points.mean(axis=0), root, last, length=_chunk_length(model.data))


def _chunk_length(data: Data) -> int:
    return int(np.clip(_CHUNK_NUMBERS // sections(data)["sigma"].stop, 10, 250))


def _sweeps(data: Data, starts: Parameters, rng: np.random.Generator, small: bool) -> Sampler:
    """The tuned sweep. In a `small` panel with pools it keeps every second draw."""
    advance = stepwise(sweep.step, sweep.position, data.guide is not None)
    states, stride = sweep.start(starts, data, rng), 2 if small and len(data.pools) else 1
    return Sampler(
        "collapsed Gibbs", advance, data, states, 100, stride, length=_chunk_length(data), advice=ties.COLLAPSE
    )


def _padded(data: Data, starts: Parameters, rng: np.random.Generator) -> Sampler:
    wide = pad(data)
    if wide.places is not None:
        starts = unpack(wide.widen(np.asarray(pack(starts, data, np))), wide.data, np)
    return dataclasses.replace(_sweeps(wide.data, starts, rng, data.y.size <= _SMALL), restore=wide.narrow)


def _by_conjugate_gradients(data: Data, starts: Parameters, rng: np.random.Generator) -> Sampler:
    """Short runs find the scales and the pools' SDs at which to fix the iterations' guide."""

    def with_guide(p: Parameters) -> Data:
        typical = jax.tree.map(lambda leaf: np.median(leaf, axis=0), p)
        return dataclasses.replace(data, guide=iterative.guide(typical, data))

    sweeps = _sweeps(with_guide(starts), starts, rng, data.y.size <= _SMALL // 2)
    for count in _PILOTS:
        plan = schedule(dataclasses.replace(sweeps, stride=1), 0, count, 1)
        *_, (states, _) = run_chunks(sweeps, int(rng.integers(2**31)), plan, sweeps.states)
        sweeps = dataclasses.replace(sweeps, arguments=with_guide(states.parameters), states=states)
    return sweeps


def _starts(model: HierarchicalModel, chains: int, rng: np.random.Generator | None) -> Parameters:
    """Least squares. With `rng`, the scales and the errors' shape are scattered more widely than their posterior."""
    data, info = model.data, model.info
    within, rows = info.within, data.counts.grid.sum(axis=0)

    def scatter(*shape: int) -> np.ndarray:
        width = np.minimum(0.5, 10 / np.sqrt(data.counts.total))
        return np.exp(width * rng.standard_normal((chains, *shape))) if rng else np.ones((chains, *shape))

    errors = within.residuals
    variance, ar = (errors**2).sum() / within.df, 0.0
    if data.lags is not None:
        ar = np.clip((errors[1:] * errors[:-1]).sum() / (errors**2).sum() + 2 * len(rows) / rows.sum(), -0.8, 0.9)
    own = ((errors**2).sum(axis=0) + 2 * variance) / (np.maximum(rows - len(data.basis), 0) + 2)
    sigma = np.sqrt((own if data.unit_scales else np.array([variance])) * (1 - ar**2))
    beta = within.beta if info.basis is None else info.basis.to_inner(within.beta * info.scale)
    coefficients, members = np.concatenate([within.period, beta, within.effect]), data.pools.sum(axis=1)
    pool_mean = data.pools @ coefficients / members
    pool_sd = np.sqrt(((data.pools * (coefficients - pool_mean[:, None]) ** 2).sum(axis=1) + variance) / (members + 1))
    units = within.units.copy()
    units[:1] += (info.y.mean() - info.centre) / info.scale
    return Parameters(
        coefficients=np.tile(coefficients, (chains, 1)),
        pool_mean=np.tile(pool_mean, (chains, 1)),
        pool_sd=pool_sd * scatter(len(pool_sd)),
        sigma0=np.median(sigma) * scatter() if data.unit_scales else None,
        ar=None if data.lags is None else np.tanh(np.arctanh(ar) + np.log(scatter()) / 2),
        nu=8 * scatter() if data.errors.size else data.errors.start(chains),
        units=np.tile(units, (chains, 1, 1)),
        sigma=sigma * scatter(1),
        absorbed=None if data.absorbed is None else np.tile(within.absorbed, (chains, 1)),
    )
