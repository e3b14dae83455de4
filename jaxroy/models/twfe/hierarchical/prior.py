"""The priors: defaults that scale with the data, Akiya's, very wide ones, or the user's."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from jaxroy.data.options import check_choice, check_keys, check_number
from jaxroy.models.parts import priors
from jaxroy.models.parts.linear import Basis
from jaxroy.models.parts.priors import Gamma, HalfCauchy, Record
from jaxroy.models.twfe.design.request import PRIOR_KEYS
from jaxroy.models.twfe.hierarchical.parameters import Prior

AKIYA: Record = {"effect": {"mean": 0, "sd": 1}, "pooling": "shared", "pool_sd": {"scale": 1}, "sigma": {"scale": 1}}
AKIYA["sigma_unit"] = "half-cauchy"
_WIDE: Record = {"pooling": "none", "width": 1000}
PRESETS = {"akiya": AKIYA, "wide": _WIDE, "flat": _WIDE}


class Terms(NamedTuple):
    """What the priors are about."""

    periods: int  # that have an effect
    covariates: tuple[str, ...]
    basis: Basis | None  # of the covariates
    lead: np.ndarray  # for each effect, whether it comes before adoption
    static: bool
    unit_terms: int
    span: int  # steps from the first period to the last
    absorbed: bool = False  # whether there are such effects, which take the periods' prior


class Scales(NamedTuple):
    """Of the outcome, in the user's units."""

    mean: float
    sd: float
    within: float  # its SD about the units' and the periods' means


class Built(NamedTuple):
    prior: Prior
    nu: Gamma
    record: Record
    pools: dict[str, np.ndarray]  # by name, which effects belong
    centre: float  # the prior mean of the unit effects, from which the outcome is measured


def build_prior(prior: object, terms: Terms, scales: Scales, defaults: Record) -> Built:
    """`defaults` stand in for the keys that `prior` leaves out."""
    spec = defaults | priors.read_prior(prior, PRIOR_KEYS, PRESETS)
    width = check_number("prior.width", spec.get("width", 10.0), above=0)
    pooling = check_choice("prior.pooling", spec.get("pooling", "separate"), ("separate", "shared", "none"))
    wide, unit = width * scales.sd, scales.sd
    record: Record = {
        "effect": normal_record("effect", spec, wide, mean=0.0),
        "pooling": pooling,
        "pool_sd": _positive("pool_sd", spec, "half-Cauchy", scale=scales.within),
        "sigma": _positive("sigma", spec, "half-Cauchy", scale=scales.within),
        "sigma_unit": _unit_scales(spec),
        "ar": _positive("ar", spec, "beta, stretched over (-1, 1)", a=1.0, b=1.0),
        "nu": _positive("nu", spec, "gamma", shape=1.0, rate=0.1),
        "alpha": normal_record("alpha", spec, wide, mean=scales.mean),
        "lambda": normal_record("lambda", spec, wide),
        "trend": normal_record("trend", spec, wide / terms.span),
    }
    groups = {"separate": {"leads": terms.lead, "lags": ~terms.lead}, "shared": {"all": np.ones_like(terms.lead)}}
    pools = {name: members for name, members in groups.get(pooling, {}).items() if members.any() and not terms.static}

    effect_mean, effect_sd = record["effect"]["mean"] / unit, record["effect"]["sd"] / unit
    parts = [_independent(terms.periods, 0.0, record["lambda"]["sd"] / unit)]
    if terms.basis is not None:
        beta, described = priors.normal_prior("beta", spec.get("beta"), terms.covariates, terms.basis, inner_sd=width)
        parts, record = [*parts, beta], {"beta": described, **record}
    parts.append(_independent(len(terms.lead), *((0.0, 1.0) if pools else (effect_mean, effect_sd))))
    parts.append(_independent(len(pools), effect_mean, effect_sd))
    means, whiteners, constants = zip(*parts, strict=True)
    inner = Prior(
        coefficients=priors.Normal(np.concatenate(means), block_diag(*whiteners), np.sum(constants)),
        precision=block_diag(*(part.precision for part in parts)),
        unit_sd=np.array([record["alpha"]["sd"], record["trend"]["sd"] * terms.span])[: terms.unit_terms] / unit,
        pool_sd=HalfCauchy(np.float64(record["pool_sd"]["scale"] / unit)),
        sigma=HalfCauchy(np.float64(record["sigma"]["scale"] / unit)),
        scale_df=np.float64(record["sigma_unit"]["df"]) if "df" in record["sigma_unit"] else None,
        ar=np.array([record["ar"]["a"], record["ar"]["b"]]),
    )
    nu = Gamma(np.float64(record["nu"]["shape"]), np.float64(record["nu"]["rate"]))
    unused = {"pooling": terms.static, "pool_sd": not pools, "lambda": not (terms.periods or terms.absorbed)}
    unused |= {"alpha": terms.unit_terms < 1, "trend": terms.unit_terms < 2}
    centre = record["alpha"]["mean"] if terms.unit_terms else 0.0
    return Built(inner, nu, {key: value for key, value in record.items() if not unused.get(key)}, pools, centre)


def _unit_scales(spec: Record) -> Record:
    """Half-Cauchy scales can vanish, and a few quiet units then decide the effect: placebo laws fail under them."""
    if isinstance(given := spec.get("sigma_unit"), str):
        check_choice("prior.sigma_unit", given.lower(), ("half-cauchy",))
        return {"distribution": "half-Cauchy(sigma0)"}
    return _positive("sigma_unit", spec, "root of a scaled inverse chi-squared(sigma0^2)", df=4.0)


def _independent(count: int, mean: float, sd: float) -> priors.Normal:
    return priors.Normal(np.full(count, mean), np.eye(count) / sd, -count * np.log(np.sqrt(2 * np.pi) * sd))


def normal_record(key: str, spec: Record, sd: float, **mean: float) -> Record:
    given = {**mean, "sd": sd} | check_keys(f"prior.{key}", spec.get(key, {}), [*mean, "sd"])
    return {
        "distribution": "normal",
        "mean": check_number(f"prior.{key}.mean", given.get("mean", 0.0)),
        "sd": check_number(f"prior.{key}.sd", given["sd"], above=0),
    }


def _positive(key: str, spec: Record, distribution: str, **defaults: float) -> Record:
    return {"distribution": distribution, **priors.positive_settings(key, spec.get(key), **defaults)}
