"""`from_numpyro`: a model from a NumPyro function, with its pointwise terms, replicates and prior draws."""

import contextlib
import dataclasses
import functools
import inspect
import itertools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxroy.data.errors import InputError, first_line, listing
from jaxroy.mcmc.adaptation.scales import framed
from jaxroy.models.custom import family
from jaxroy.models.custom.given import Given, Held, missing_values
from jaxroy.models.custom.masks import counted_terms
from jaxroy.models.custom.statement import (
    Data,
    Evaluation,
    Values,
    evaluate,
    first_reading,
    join,
    map_over,
    split,
    traced,
)
from jaxroy.models.density import Density
from jaxroy.models.spec import Draws, Family, Lacks, Model, Results
from jaxroy.numerics.arrays import Array, Key, PyTree, Scalar
from jaxroy.runtime.precision import float64

if TYPE_CHECKING:
    from jaxroy.models.custom.sites import Site, Sites

_PRIOR_DRAWS = 16


class Outline(NamedTuple):
    """What one trace shows of the model."""

    names: list[str]  # of the latent and the deterministic sites, in order
    shapes: tuple[tuple[str, tuple[int, ...]], ...]  # of the latent sites' free values
    laws: dict[str, str]
    responses: list[str]  # the observed sites, if each has one plain number for each term of the likelihood
    hierarchical: bool
    reweighted: list[str]  # the observed sites, if any has a mask or a scale
    undrawable: list[str]  # the parts of the prior that a draw from the sites' own laws would leave out
    improper: list[str]


@float64()
def from_numpyro(model_function: Callable[..., object], /, *args: object, **kwargs: object) -> Model:
    """A model from a NumPyro function and the arguments to call it with, for `sample` and all that follows it.

    The tables have a row for each entry of a latent or deterministic site. The observed sites give `loo` its terms.
    """
    from jaxroy.models.custom.sites import Sites  # NumPyro is slow to import

    if not callable(model_function):
        raise InputError(f"from_numpyro needs a model function, not a {type(model_function).__name__}.")
    statement, name = Sites(Held(model_function)), family.function_name(model_function)

    def read(given: Given) -> tuple[Outline, Data, Evaluation, float]:
        outline = _outline(statement, given)
        return outline, *traced(Data(given, statement, outline.shapes))

    try:
        arguments = dict(inspect.signature(model_function).bind(*args, **kwargs).arguments)
        outline, data, shapes, cost = first_reading(arguments, read)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"The model {name} failed with {type(error).__name__}: {first_line(error)}.") from error
    if not data.size:
        raise InputError(f"The model {name} has no parameter: no numpyro.sample without obs=.")
    info = family.Info(
        _starts(data),
        cost,
        {site: family.label_of(site) for site in outline.names},
        uncentred=dataclasses.replace(statement, uncentred=True) if outline.hierarchical else None,
        responses=_responses(data, outline.responses),
    )
    finite = np.isfinite(framed(family.problem_of(data, info)).gradients(info.starts)[0])
    if not finite.any():
        raise InputError(_not_finite(statement, data, info.starts[0], arguments))
    info, rows, measure = info._replace(starts=info.starts[finite]), shapes.terms.size, "density"
    if outline.reweighted:
        counted, measure = counted_terms(data, info.starts, outline.reweighted)
        data, rows = dataclasses.replace(data, counted=counted), len(counted)
    model = family.bind(data, info, shapes, rows, {"function": name}, _family(data, info, outline, rows), outline.laws)
    return dataclasses.replace(model, measure=measure)


def prior_values(key: Key, data: Data) -> Values:
    """A draw of the latent and the deterministic sites."""
    from jaxroy.models.custom.sites import is_reported

    trace = _sites(data).run(data.given.tree, lambda site: None, key)
    return {name: jnp.asarray(site["value"]) for name, site in trace.items() if is_reported(site)}


def simulated(key: Key, values: Values, data: Data) -> dict[str, Array]:
    """The observed sites, drawn afresh given the parameters."""
    from jaxroy.models.custom.sites import scan_step

    turns = itertools.count()

    def choose(site: "Site") -> Array:
        if not site["is_observed"]:
            return values[site["name"]]
        law, seen, step = site["fn"], jnp.asarray(site["value"]), scan_step(site)
        law = law.expand(jnp.broadcast_shapes(law.batch_shape, seen.shape[: seen.ndim - law.event_dim]))
        return law.sample(jax.random.fold_in(jax.random.fold_in(key, next(turns)), 0 if step is None else step))

    return _observed_in(_sites(data).run(data.given.tree, choose))


def observed(model: family.OwnModel) -> Draws:
    return model.info.responses


@float64()
def replicate(model: family.OwnModel, draws: Draws, rng: np.random.Generator) -> Draws:
    values = family.parameters_in(model, draws)
    seeds = rng.integers(2**31, size=len(next(iter(values.values()))))
    fresh = map_over(_replicate, (seeds, values), model.data, batch=4)
    by_label = {family.label_of(name): value.reshape(len(seeds), -1) for name, value in fresh.items()}
    return {label: by_label[label] for label in model.info.responses}


@float64()
def draw_prior(model: family.OwnModel, count: int, rng: np.random.Generator) -> Draws:
    values = map_over(_draw_prior, rng.integers(2**31, size=count), model.data, batch=_PRIOR_DRAWS)
    return {label: values[name].astype(float) for name, label in model.info.labels.items() if label in model.dims}


def _sites(data: Data) -> "Sites":
    return data.statement  # type: ignore[return-value]


def _outline(statement: "Sites", given: Given) -> Outline:
    from jaxroy.models.custom import sites

    found = []

    def choose(site: "Site") -> Array | None:
        return None if site["is_observed"] else _anywhere(statement, site, jnp.zeros)

    def look(given: Given) -> None:
        trace = statement.run(given.tree, choose)
        shapes = {name: free.shape for name, free in statement.free_values(trace).items()}
        logs = sites.log_probs(trace)
        groups = sites.observation_groups(trace, logs)
        for name in (name for group in groups for name in group):
            _check_broadcast(trace[name], logs[name].shape)
        plain = len(groups) == 1 and all(
            jnp.size(trace[name]["value"]) == logs[name].size and not sites.is_reweighted(trace[name])
            for name in groups[0]
        )
        seen = [name for group in groups for name in group]
        outline = Outline(
            [name for name, site in trace.items() if sites.is_reported(site)],
            tuple(shapes.items()),
            {family.label_of(name): type(sites.base_of(trace[name]["fn"])).__name__ for name in shapes},
            groups[0] if plain else [],
            any(sites.has_location_and_scale(trace[name]) for name in list(shapes)[1:]),
            seen if any(sites.is_reweighted(trace[name]) for name in seen) else [],
            [name for name in logs if name not in seen and (name not in shapes or sites.is_reweighted(trace[name]))],
            [name for name in shapes if sites.is_improper(trace[name])],
        )
        found.append(outline)

    jax.eval_shape(look, given)
    return found[0]


def _check_broadcast(site: "Site", terms: tuple[int, ...]) -> None:
    """A column against a row gives a square of terms, in which every observation is counted many times."""
    seen, law = jnp.shape(site["value"]), site["fn"]
    if math.prod(terms) > max(math.prod(seen), math.prod(law.batch_shape)):
        raise InputError(
            f"The site {site['name']} has data of the shape {seen} and a distribution of the shape {law.shape()}, "
            f"which broadcast to {terms} terms. Give them one shape."
        )


def _starts(data: Data) -> np.ndarray:
    """The middle of the prior, zero, and then points near zero in turn with draws from the prior."""
    drawn = map_over(_free_prior, np.arange(_PRIOR_DRAWS), data, batch=_PRIOR_DRAWS)
    drawn = np.nan_to_num(drawn, posinf=0.0, neginf=0.0)
    near = np.random.default_rng(0).uniform(-2, 2, drawn.shape)
    mixed = np.stack([near[::2], drawn[0::2], drawn[1::2]], axis=1).reshape(-1, data.size)
    return np.vstack([np.median(drawn, axis=0), np.zeros(data.size), mixed])


def _free_prior(seed: Array, data: Data) -> jax.Array:
    """A position from the prior, with standard normals for a site that cannot be drawn, such as an improper one."""
    statement, key = _sites(data), jax.random.key(seed)

    def choose(site: "Site") -> Array | None:
        try:
            if not site["is_observed"]:
                jax.eval_shape(site["fn"].sample, key)
        except NotImplementedError:
            return _anywhere(statement, site, functools.partial(jax.random.normal, key))
        return None

    return join(statement.free_values(statement.run(data.given.tree, choose, key)), data)


def _anywhere(statement: "Sites", site: "Site", fill: Callable[[tuple[int, ...]], Array]) -> Array:
    """The site's value at the free values that `fill` makes for their shape."""
    transform = statement.bijection(site)
    return transform(fill(transform.inverse_shape(site["fn"].shape(site["kwargs"]["sample_shape"]))))


def _responses(data: Data, names: list[str]) -> Draws:
    if not names:
        return {}
    values = map_over(observed_values, np.zeros((1, data.size)), data, batch=1)
    return {family.label_of(name): values[name].ravel() for name in names}


def observed_values(position: Array, data: Data) -> Values:
    return _observed_in(_sites(data).at(split(position, data), data.given.tree)[0])


def _observed_in(trace: dict[str, "Site"]) -> dict[str, Array]:
    return {name: site["value"] for name, site in trace.items() if site.get("is_observed")}


def _not_finite(statement: "Sites", data: Data, position: np.ndarray, arguments: PyTree) -> str:
    from jaxroy.models.custom.sites import log_probs

    def by_site(position: Array, data: Data) -> dict[str, jax.Array]:
        logs = log_probs(statement.at(split(position, data), data.given.tree)[0])
        return {name: terms.sum() for name, terms in logs.items()}

    gaps = missing_values(arguments)
    advice = f" The data have missing or infinite values in {listing(gaps)}." if gaps else ""
    if sites := [name for name, value in jax.jit(by_site)(position, data).items() if not np.isfinite(value)]:
        advice = advice or " Check that its values lie in its support, and that its scale is positive."
        return f"The log-density of the site {listing(sites)} is not finite at any start.{advice}"
    slopes = jax.jit(jax.grad(lambda position: sum(by_site(position, data).values())))(position)
    names = [name for name, slope in split(slopes, data).items() if not np.isfinite(slope).all()]
    return f"The gradient of the log-density in {listing(names)} is not finite at any start.{advice}"


def _family(data: Data, info: family.Info, outline: Outline, rows: int) -> tuple[Family, Results]:
    """With as much as the sites allow."""
    chosen = family.FAMILY
    if outline.improper:
        reason = (
            f"the prior of {listing(outline.improper)} is improper, so its height is arbitrary. Give it a proper one."
        )
        chosen = dataclasses.replace(chosen, no_evidence=reason)
    if not rows:
        return chosen, family.RESULTS
    lacks = Lacks("simulator", "This needs a model that can be simulated, with one observed number a site and row.")
    # Its data have no weights, which nothing asks for once the sum of the terms is given.
    density = Density(evaluate, _log_jacobian, _log_prior, _terms, _log_likelihood)  # type: ignore[type-var]
    chosen = dataclasses.replace(chosen, density=density, draw_prior=lacks)
    results = dataclasses.replace(family.RESULTS, observed=observed, replicate=lacks)
    with contextlib.suppress(NotImplementedError):
        if info.responses:
            values = jax.eval_shape(evaluate, info.starts[0], data).values
            jax.eval_shape(_replicate, (0, values), data)
            results = dataclasses.replace(results, replicate=replicate)
            jax.eval_shape(_draw_prior, 0, data)
            chosen = dataclasses.replace(chosen, draw_prior=draw_prior)
    if outline.undrawable:
        reason = (
            f"This needs draws from the prior, and they would ignore {listing(outline.undrawable)}: a factor, a scale "
            "or a mask. Write the prior with numpyro.sample alone."
        )
        chosen = dataclasses.replace(chosen, draw_prior=Lacks("simulator", reason))
    return chosen, results


def _replicate(draw: tuple[Array, Values], data: Data) -> dict[str, Array]:
    return simulated(jax.random.key(draw[0]), draw[1], data)


def _draw_prior(seed: Array, data: Data) -> Values:
    return prior_values(jax.random.key(seed), data)


def _log_jacobian(position: Array, data: Data) -> Scalar:
    return evaluate(position, data).log_jacobian


def _log_prior(p: Evaluation, data: Data) -> Scalar:
    return p.log_prior


def _terms(p: Evaluation, data: Data, places: Array) -> Array:
    return p.terms[places if data.counted is None else data.counted[places]]


def _log_likelihood(p: Evaluation, data: Data) -> Scalar:
    return p.terms.sum()
