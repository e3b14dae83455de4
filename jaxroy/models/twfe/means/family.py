"""The family of the models of the mean. A position is a vector of standard normals, so its draws are independent."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtr

from jaxroy.data.outcomes import log_unit
from jaxroy.mcmc.driver import Sampler, Stats, stepwise
from jaxroy.mcmc.problem import Problem
from jaxroy.models.charts import Description
from jaxroy.models.spec import Draws, Family, Lacks, Model, Results, Robustness, old
from jaxroy.models.twfe import effects, figures
from jaxroy.models.twfe.levels import written
from jaxroy.models.twfe.means import predict
from jaxroy.models.twfe.means.parameters import MeansModel
from jaxroy.models.twfe.predict import observed
from jaxroy.moments.few_clusters import t_scales
from jaxroy.numerics.arrays import Array, Key, PyTree
from jaxroy.runtime.threads import serial_blas

_CHUNK_NUMBERS = 500_000
_NO_LIKELIHOOD = Lacks(
    "likelihood",
    'With repeated=True or family="poisson" only the mean is modelled. So there is no likelihood to score or to '
    "compare, no prior to draw from or to reweigh, and no Gibbs sweep.",
)


def sampler(model: MeansModel, method: str, chains: int, rng: np.random.Generator) -> Sampler:
    """Every method gives these draws, which are exact."""
    size = _size(model)
    length = int(np.clip(_CHUNK_NUMBERS // size, 10, 250))
    return Sampler("independent draws", stepwise(_step, _position), (), np.zeros((chains, size)), 0, length=length)


def _step(key: Key, state: Array, *unused: PyTree) -> tuple[Array, Stats]:
    return jax.random.normal(key, state.shape), {}


def _position(state: Array, arguments: PyTree) -> Array:
    return state


def _size(model: MeansModel) -> int:
    """One for the t's scale, and then for the shared parameters and the fixed effects. Few sizes, few programs."""
    posterior = model.info.posterior
    return -(-(1 + posterior.root.shape[1] + len(posterior.fixed)) // 128) * 128


def _log_density(position: Array, data: PyTree) -> jax.Array:
    return jnp.sum(jax.scipy.stats.norm.logpdf(position))


@serial_blas()
def constrain(model: MeansModel, positions: np.ndarray) -> Draws:
    info, posterior, terms = model.info, model.info.posterior, len(model.data.basis)
    level, shared, own, _ = np.split(positions, np.cumsum([1, posterior.root.shape[1], len(posterior.fixed)]), axis=1)
    scales = np.sort(t_scales(min(posterior.df, 1e6), 200, np.random.default_rng(0)))
    moves = scales[np.minimum(ndtr(level) * 200, 199).astype(int)] * shared @ posterior.root.T
    fixed = posterior.fixed - moves @ posterior.slopes.T + np.sqrt(posterior.noise) * posterior.solver.spread(own.T).T
    identified, units = info.within.identified, terms * info.panel.shape[1]
    effect, drift, beta = np.split(
        posterior.centre + moves, [len(identified), moves.shape[1] - len(info.covariates)], 1
    )
    named = {
        "beta": beta,
        "effect": effect[:, identified] if info.events.labels else effect[:, 0],
        "unidentified_effect": effect[:, ~identified],
        "drift": drift[:, info.imputed.identified[len(identified) :]] if info.imputed else drift,
        "absorbed": fixed[:, units:],
        "alpha": fixed[:, :units:terms],
        "trend": fixed[:, 1:units:terms] / info.panel.steps[-1],
    }
    return {name: named[name] for name in model.dims}


def robustify(model: MeansModel, draws: Draws, rng: np.random.Generator) -> Robustness:
    """The draws have the sandwich covariance from the start."""
    return Robustness(draws, {"att": spread} if (spread := model.info.posterior.spread) else {})


def describe(model: Model) -> Description:
    options, poisson, about = model.options, model.info.regression.poisson, figures.describe(model)
    fixed = " and by ".join(filter(None, [options["unit"], options["time"], written(options["absorb"])]))
    offset, errors = f"the offset {options['offset']}, " * bool(options["offset"]), "are not robust"
    if (groups := model.info.groups) is not None:
        alone = groups.clusters.max() + 1 == len(groups.clusters)
        errors = (
            "take the rows as independent" if alone else f"are clustered by {options['cluster'] or options['unit']}"
        )
    return about._replace(
        title=f"Poisson {about.title[0].lower()}{about.title[1:]}"
        if poisson
        else f"{about.title} of repeated cross-sections",
        headline=about.headline + " (a log ratio)" * poisson,
        model=f"The {'log of the ' * poisson}outcome's mean has {offset}{'unit trends, ' * options['trends']}fixed "
        f"effects by {fixed}, and {figures.DESIGNS[options['effect']]}. Nothing else is assumed of its law: the "
        f"intervals {errors}. Without treatment, treated and untreated units are assumed to have moved in "
        f"{'proportion' if poisson else 'parallel'}.",
    )


FAMILY = Family(
    constrain=constrain,
    unconstrain=_NO_LIKELIHOOD,
    log_density=_log_density,
    pointwise=_NO_LIKELIHOOD,
    problem=lambda model: Problem(_log_density, (), np.zeros((1, _size(model)))),
    sampler=sampler,
    gibbs=_NO_LIKELIHOOD,
    robustify=robustify,
    draw_prior=_NO_LIKELIHOOD,
    evidence={"auto": _NO_LIKELIHOOD},
)
RESULTS = Results(
    headline=effects.headline,
    effects=effects.effects,
    log_unit=lambda model: (
        1.0 if model.info.regression.poisson else log_unit(model.info.design.equation, model.table, model.info.y)
    ),
    predict=predict.predict,
    observed=observed,
    replicate=predict.replicate,
    figures=figures.FIGURES,
    describe=describe,
    facts=figures.facts,
    checks=(old(effects.drift_warnings),),
)
