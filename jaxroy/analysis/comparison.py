"""Marginal likelihoods, and the comparison of models by them."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxroy.analysis.prediction import seeded
from jaxroy.data.errors import InputError, listing
from jaxroy.data.options import check_choice
from jaxroy.inference.fit import Fit, check_fit
from jaxroy.mcmc.diagnostics import effective_size
from jaxroy.mcmc.evidence import log_evidence
from jaxroy.models.findings import announce
from jaxroy.models.parts.priors import by_name
from jaxroy.models.spec import Lacks, Model
from jaxroy.runtime.precision import float64

_ROUGH = 0.5  # a Monte Carlo error beyond which a log Bayes factor can mislead


def evidence(fit: Fit, *, method: str = "auto", seed: int | None = None) -> pd.Series:
    """`log_marginal_likelihood` and its Monte Carlo error, `mcse`.

    "auto" is importance or bridge sampling from a mixture over every mode. A family may offer other methods.
    """
    model, rng, fit = check_fit(fit).model, seeded(fit, seed), fit.unadjusted
    family = model.family
    if reason := _without_evidence(model):
        raise InputError(f"This fit has no marginal likelihood: {reason}")
    check_choice("method", method, list({"auto": None, **family.evidence}))
    with float64():
        if method in family.evidence:
            value, error = family.evidence[method](model, fit.draws, rng)
        else:
            positions = family.unconstrain(model, fit.pooled).reshape(*fit.shape, -1)
            value, error = log_evidence(family.problem(model), positions, effective_size, rng)
    if not fit.converged:
        announce(["This fit did not converge, so its marginal likelihood may be wrong by more than its stated error."])
    elif not error < _ROUGH:
        announce([f"The log marginal likelihood has a Monte Carlo error of {error:.2g}. More draws will reduce it."])
    return pd.Series({"log_marginal_likelihood": float(value), "mcse": float(error)}, name=method)


def compare(fits: Mapping[str, Fit], *, prior: Mapping[str, float] | None = None) -> pd.DataFrame:
    """Bayes factors against the best model, and posterior model probabilities, best first.

    The fits must be of the same outcomes on the same rows. `prior` weighs the models; the default is equally.
    """
    if not isinstance(fits, Mapping) or len(fits) < 2:
        raise InputError('compare needs two or more different fits by name: {"normal": fit1, "t": fit2}.')
    (first_name, first), *others = ((name, check_fit(fit).model) for name, fit in fits.items())
    for name, fit in fits.items():
        if reason := _without_evidence(fit.model):
            raise InputError(f"Cannot compare {name} by its marginal likelihood: {reason}")
    for name, model in others:
        if reason := _difference(first, model):
            raise InputError(f"Cannot compare {first_name} with {name}: {reason}")
    weights = by_name("prior", 1.0 if prior is None else prior, list(fits), above=0.0)
    if np.isnan(weights).any():
        raise InputError(f"prior needs a weight for each of {listing(list(fits), 20)}.")
    table = pd.DataFrame([evidence(fit) for fit in fits.values()], index=pd.Index(list(fits), name="name"))
    table["log_bayes_factor"] = table.log_marginal_likelihood - table.log_marginal_likelihood.max()
    table["bayes_factor"] = np.exp(table.log_bayes_factor)
    table["probability"] = weights * table.bayes_factor / (weights * table.bayes_factor).sum()
    return table.sort_values("log_marginal_likelihood", ascending=False)


def _without_evidence(model: Model) -> str:
    """Why its likelihood is no probability of the data; empty if it is one."""
    if isinstance(model.family.unconstrain, Lacks) and not model.family.evidence:
        return model.family.unconstrain.reason or "it has no density."
    if model.family.no_evidence:
        return model.family.no_evidence.rstrip(".") + "."
    survey, remedy = model.survey, "Compare such fits by jr.loo(fit), or refit without"
    if survey.weighted:
        return f"a likelihood weighted by {survey.weight_column} is no probability of the data. {remedy} weights."
    if survey.robust and model.options.get("cluster"):  # a model may also cluster by its own units, which it allows for
        return (
            f"its likelihood ignores the dependence within each {survey.cluster_column}, so a Bayes factor would "
            f"overstate the evidence. {remedy} cluster."
        )
    return ""


def _difference(first: Model, second: Model) -> str:
    """Why two models' likelihoods are not of the same data; empty if they are."""
    ours, theirs = (model.results.observed(model) for model in (first, second))
    if first.kind != second.kind and (first.measure != second.measure or first.measure == "density"):
        return f"one is a {first.kind} model and the other a {second.kind} model."
    if len(first.table) != len(second.table):
        return (
            f"they use different rows ({len(first.table):,} and {len(second.table):,}). Drop the rows with missing "
            "values in any model's columns before fitting."
        )
    known = ours and theirs  # a log-density of the user's does not say what its outcomes are
    if known and (len(ours) != len(theirs) or not np.allclose(_sorted_rows(ours), _sorted_rows(theirs), 1e-10, 0)):
        if ours.keys() == theirs.keys():
            return f"they use different rows, or different values of {listing(list(ours))}."
        return f"they explain different outcomes ({listing(list(ours))} against {listing(list(theirs))})."
    if first.measure != second.measure:
        return f"their likelihoods are not on one scale ({first.measure} against {second.measure})."
    return ""


def _sorted_rows(responses: dict[str, np.ndarray]) -> np.ndarray:
    values = np.nan_to_num(np.array(list(responses.values()), dtype=float))  # an outcome that is unseen
    return values[:, np.lexsort(values)]
