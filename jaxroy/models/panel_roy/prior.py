"""The panel model's prior, (2.8) of Chib and Jacobi: defaults that scale with the data, the paper's, or the user's."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from jaxroy.data.errors import InputError
from jaxroy.data.formulas.design import Design
from jaxroy.models.panel_roy.parameters import Info, Prior, Units
from jaxroy.models.parts import priors
from jaxroy.models.parts.linear import Basis
from jaxroy.models.parts.priors import Gamma, InverseWishart, Normal, Record
from jaxroy.models.parts.truncated_prior import truncate

_BY_ARM = ("beta", "log_sigma", "rho")
_KEYS = (*(f"{key}{arm}" for key in (*_BY_ARM, "rho_level") for arm in ("", 0, 1)), "gamma", "D", "nu")


def build_prior(
    prior: object,
    info: Info,
    units: Units,
    weights: np.ndarray,
    restricted: bool,
    confounding: bool | str,
) -> tuple[Prior, Gamma, dict[str, Record]]:
    """The prior in the samplers' units, that of nu - 1, and the record of all in the user's units."""
    designs, bases, residual_sd = info.designs, info.bases, info.estimates.total
    free = ("all periods",) if restricted else info.periods.labels
    spec = _read(prior, designs)
    if not isinstance(confounding, str) and (unused := [key for key in spec if key.startswith("rho_level")]):
        raise InputError(f'prior.{unused[0]} has no effect without confounding="level" or "both". Remove it.')
    size, parts = len(free), dict[str, tuple[Any, Record]]()
    mean = np.average(units.y[units.seen], weights=weights[units.seen.nonzero()[0]])
    for arm, x in enumerate((units.x0, units.x1)):
        beta, log_sigma, rho = (f"{key}{arm}" if f"{key}{arm}" in spec else key for key in _BY_ARM)
        level = mean * x[units.seen].mean(axis=0)  # the coefficients that give mean(y)
        parts[f"beta{arm}"] = priors.normal_prior(beta, spec.get(beta), designs[arm].names, bases[arm], level)
        shifted = Basis(np.full(size, math.log(info.scale)), np.eye(size), np.eye(size))
        parts[f"log_sigma{arm}"] = priors.normal_prior(
            log_sigma, spec.get(log_sigma), free, shifted, math.log(residual_sd[arm]), 1.0
        )
        parts |= _correlation_priors(spec, arm, rho, free, units.y.shape[1], confounding)
    parts["gamma"] = priors.normal_prior("gamma", spec.get("gamma"), designs[2].names, bases[2])
    parts["nu"] = priors.nu_prior(spec.get("nu"))
    if designs[3].names:
        parts["D"] = _effects_prior(spec.get("D"), bases[3], float(np.mean(residual_sd**2)))
    laws: dict[str, Any] = {"d": None} | {key.lower(): part[0] for key, part in parts.items()}
    nu, constant = laws.pop("nu"), laws["d"].log_constant() if "D" in parts else np.float64(0)
    level = tuple(laws.pop(key) for key in ("rho_level0", "rho_level1") if key in laws)
    return (
        Prior(**laws, d_constant=constant, rho_level=level),
        nu,
        {key: part[1] for key, part in sorted(parts.items())},
    )


def _correlation_priors(
    spec: Record, arm: int, key: str, free: Sequence[str], periods: int, confounding: bool | str
) -> dict[str, tuple[Normal, Record]]:
    """Independent normals, truncated to the ball that holds the arm's correlations."""
    law, record = priors.normal_prior(key, spec.get(key), free, priors.scaled_basis(np.ones(len(free))), 0.0, 1.0)
    squeeze, own = math.sqrt(len(free) / periods), f"rho_level{arm}"
    if not isinstance(confounding, str):
        record["distribution"] = "normal, truncated to where the squares sum to less than 1 over the periods"
        return {f"rho{arm}": (truncate(key, law, squeeze), record)}
    name = own if own in spec else "rho_level"
    level, about = priors.normal_prior(name, spec.get(name), ["Intercept"], priors.scaled_basis(np.ones(1)), 0.0, 1.0)
    if confounding == "both":
        joint = side_by_side(law, level, squeeze)
        law = law._replace(constant=law.constant + truncate(key, joint, squeeze).constant - joint.constant)
    else:
        level = truncate(name, level, 1.0)
    about["distribution"] = "normal, truncated to where the squares of an arm's correlations sum to less than 1"
    record["distribution"] = about["distribution"]
    return {f"rho{arm}": (law, record), own: (level, about)}


def side_by_side(rho: Normal, level: Normal, squeeze: float) -> Normal:
    """The law of (rho, squeeze rho_level). A rho that stands for T periods counts T times in the ball."""
    return priors.normal(np.append(rho.mean, squeeze * level.mean), block_diag(rho.whitener, level.whitener / squeeze))


def _effects_prior(spec: Record | None, basis: Basis, variance: float) -> tuple[InverseWishart, Record]:
    """By default, each orthonormal random effect has a variance that is IG(1, a twentieth of the residual variance)."""
    size = len(basis.matrix)
    default = 0.1 * variance * basis.matrix @ basis.matrix.T
    law, record = priors.inverse_wishart_prior("D", spec, size + 1.0, default, np.ones(size))
    inner = basis.inverse @ law.scale @ basis.inverse.T if "scale" in (spec or {}) else 0.1 * variance * np.eye(size)
    return law._replace(scale=inner), record


def _read(prior: object, designs: Sequence[Design]) -> Record:
    """The paper's two priors depend on the terms, and state the mean of D, which is scale / (df - q - 1)."""
    spare = 5 - len(designs[3].names)
    wide = {"mean": 0.0, "sd": math.sqrt(2)}
    simulation = {"beta": wide, "gamma": wide, "rho": wide, "log_sigma": {"mean": 1.0, "sd": 1.0}}
    earnings: Record = {key: {"mean": 0.0, "sd": 1.0} for key in ("rho", "log_sigma")}
    for key, design in zip(("beta0", "beta1", "gamma"), designs, strict=False):
        earnings[key] = {"mean": 0.0, "sd": [math.sqrt(10) if name == "Intercept" else 1.0 for name in design.names]}
    presets = {
        "chib_jacobi": simulation | {"D": {"df": 6, "scale": spare}},
        "chib_jacobi_earnings": earnings | {"D": {"df": 6, "scale": 0.5 * spare}},
    }
    spec = priors.read_prior(prior, _KEYS, presets)
    if isinstance(prior, str) and spare < 1:
        raise InputError("The paper's prior on D has no mean with more than four random effects. Set prior.D yourself.")
    return spec
