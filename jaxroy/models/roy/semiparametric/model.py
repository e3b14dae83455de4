"""The semiparametric model, from the rows, designs and priors that `roy` has checked."""

import dataclasses
from collections.abc import Mapping
from functools import partial

import numpy as np
from scipy.linalg import block_diag
from scipy.special import factorial

from jaxroy.data.errors import InputError
from jaxroy.data.options import check_count
from jaxroy.mcmc.driver import Sampler
from jaxroy.models.parts.instrument import against_instrument
from jaxroy.models.parts.priors import Normal, normal
from jaxroy.models.parts.selection import outcome_log_unit
from jaxroy.models.roy import predict as joint
from jaxroy.models.roy.figures import facts
from jaxroy.models.roy.parameters import RoyModel
from jaxroy.models.roy.semiparametric import bootstrap, effects, figures
from jaxroy.models.roy.semiparametric.bootstrap import Sample
from jaxroy.models.roy.semiparametric.equations import Parameters
from jaxroy.models.spec import Draws, Family, Lacks, Results, Robustness
from jaxroy.moments.few_clusters import t_scales
from jaxroy.numerics.arrays import Array
from jaxroy.runtime.batching import map_draws

_JACKKNIFE_GROUPS = 128
_NO_LIKELIHOOD = Lacks(
    "likelihood",
    'errors="semiparametric" has no likelihood: its draws are a Bayesian bootstrap\'s. So it has no evidence, loo, '
    "sensitivity or log-density. Compare fits by their effects, or refit with another prior.",
)
_NO_CHAINS = Lacks("chain", 'errors="semiparametric" takes independent draws of a bootstrap. Use method="auto".')
_NO_REPLICATES = Lacks("simulator", 'errors="semiparametric" models only the means, so it cannot simulate outcomes.')


def check_degree(degree: object, errors: str) -> int | None:
    """None unless the errors are semiparametric."""
    if errors == "semiparametric":
        return 2 if degree is None else check_count("degree", degree, 1, 5)
    if degree is not None:
        raise InputError('degree belongs to errors="semiparametric". Use that, or leave degree out.')
    return None


def semiparametric(model: RoyModel, degree: int) -> RoyModel:
    """`model` with a polynomial of this degree in place of its errors' law."""
    given, survey = model.options["prior"], model.survey
    if isinstance(given, Mapping) and (unused := [key for key in ("phi", "nu") if key in given]):
        raise InputError(f'errors="semiparametric" has no {unused[0]}. Leave it out of the prior.')
    if not survey.robust and (survey.weight_column or survey.cluster_column):
        raise InputError('errors="semiparametric" always allows for weights and clusters. Leave robust out.')
    dims = {name: model.dims[name] for name in ("beta0", "beta1", "gamma")}
    confounding = model.data.confounding
    return dataclasses.replace(
        model,
        family=FAMILY,
        results=RESULTS,
        options=model.options | {"degree": degree},
        prior={key: value for key, value in model.prior.items() if key != "phi"},
        dims=dims | dict.fromkeys(("omega0", "omega1") * confounding, ("degree",)),
        coords=model.coords | ({"degree": tuple(str(k + 1) for k in range(degree))} if confounding else {}),
        notes={},
        measure="semiparametric quasi-likelihood",
    )


def _outcome_prior(model: RoyModel) -> Normal:
    """omega_1 has the joint model's prior. omega_k has its variance over k!, so each term adds as much to var(e)."""
    prior, k = model.data.prior, np.arange(len(model.coords.get("degree", ())))
    sd = np.linalg.norm(np.linalg.inv(prior.omega.whitener), axis=1)
    means, whiteners = [], []
    for arm, beta in enumerate((prior.beta0, prior.beta1)):
        means += [beta.mean, prior.omega.mean[arm] * (k == 0)]
        whiteners += [beta.whitener, np.diag(np.sqrt(factorial(k + 1)) / sd[arm])]
    return normal(np.concatenate(means), block_diag(*whiteners))


def _sample(model: RoyModel) -> Sample:
    data, rows, clusters = model.data, model.data.rows, model.survey.clusters
    return Sample(
        y=rows.y,
        side=np.where(rows.treated, 1.0, -1.0),
        progress=joint.expected_progress(model),
        precision=data.estimates.sd[rows.treated.astype(int)] ** -2,
        x0=rows.x0.T,
        x1=rows.x1.T,
        z=rows.z.T,
        weight=rows.weight,
        cluster=np.arange(len(rows.y)) if clusters is None else clusters.astype(int),
        outcome_prior=_outcome_prior(model),
        choice_prior=data.prior.gamma,
        gamma=data.estimates.gamma,
    )


def _without(group: np.ndarray, groups: np.ndarray, s: Sample) -> Array:
    return bootstrap.estimate(groups != group, s)


def _estimates(s: Sample, groups: Array, left_out: np.ndarray) -> np.ndarray:
    """The position that fits the rows without each of those groups."""
    return map_draws(_without, left_out, groups, s, batch=1, in_turn=True)


def sampler(model: RoyModel, method: str, chains: int, rng: np.random.Generator) -> Sampler:
    if method != "auto":
        _NO_CHAINS()
    s = _sample(model)
    s = s._replace(gamma=_estimates(s, s.cluster, np.array([-1]))[0, -len(s.gamma) :])
    advice = "Check the formulas for terms with extreme values."
    return Sampler("Bayesian bootstrap", bootstrap.advance, s, np.zeros(chains), warmup=0, length=125, advice=advice)


def constrain(model: RoyModel, positions: np.ndarray) -> Draws:
    (k0, k1, _), degree = (len(design.names) for design in model.info.designs), len(model.coords.get("degree", ()))
    beta0, omega0, beta1, omega1, gamma = np.split(positions, np.cumsum([k0, degree, k1, degree]), axis=1)
    beta0, beta1, gamma = (
        basis.to_user(inner) for basis, inner in zip(model.info.bases, (beta0, beta1, gamma), strict=True)
    )
    p = Parameters(beta0, beta1, model.info.scale * omega0, model.info.scale * omega1, gamma)
    return {name: getattr(p, name) for name in model.dims}


def draw_prior(model: RoyModel, count: int, rng: np.random.Generator) -> Draws:
    return constrain(
        model, np.hstack([law.draw(count, rng) for law in (_outcome_prior(model), model.data.prior.gamma)])
    )


def widen(model: RoyModel, draws: Draws, rng: np.random.Generator) -> Robustness:
    """A bootstrap runs narrow when few clusters, or few heavy rows, hold the sample.

    The draws are then stretched until no key effect's SD is below the jackknife's (CR3; MacKinnon, Nielsen and Webb,
    2023), and get a t's tails. Beyond 128 clusters, the jackknife deals them into as many groups, heaviest first.
    """
    shares, count = model.survey.shares, len(draws["gamma"])
    effective = 1 / (shares**2).sum()
    if not model.survey.robust or effective > _JACKKNIFE_GROUPS or count < 2:
        return Robustness(draws, {})
    s, size = _sample(model), min(len(shares), _JACKKNIFE_GROUPS)
    groups = np.argsort(np.argsort(-shares, kind="stable"))[s.cluster] % size
    jackknife = effects.key_effects(model, constrain(model, _estimates(s, groups, np.arange(size))))
    ratio = max(
        np.sqrt(size - 1) * jackknife[name].std() / values.std()
        for name, values in effects.key_effects(model, draws).items()
    )
    scales = max(ratio, 1.0) * t_scales(max(effective - 1, 1.0), count, rng)
    centres = {name: value.mean(axis=0) for name, value in draws.items()}
    return Robustness({name: mid + scales[:, None] * (draws[name] - mid) for name, mid in centres.items()}, {})


FAMILY = Family(
    constrain=constrain,
    unconstrain=_NO_LIKELIHOOD,
    problem=_NO_LIKELIHOOD,
    observations=joint.observations,
    sampler=sampler,
    gibbs=_NO_CHAINS,
    robustify=widen,
    draw_prior=draw_prior,
)
RESULTS = Results(
    headline=effects.headline,
    key_effects=effects.key_effects,
    effects=effects.effects,
    log_unit=outcome_log_unit,
    predict=effects.predict,
    observed=joint.observed,
    replicate=_NO_REPLICATES,
    figures=figures.FIGURES,
    describe=figures.describe,
    facts=facts,
    checks=(partial(against_instrument, effects.expected_outcomes),),
)
