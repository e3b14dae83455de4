"""The Roy model's prior: defaults that scale with the data, Miyawaki's, or the user's."""

import math
from typing import Any

import numpy as np

from jaxroy.models.parts import priors
from jaxroy.models.parts.linear import least_squares
from jaxroy.models.parts.priors import Gamma, Record
from jaxroy.models.parts.selection.checks import arm_scales, refuse_exact_fit
from jaxroy.models.roy.linear.parameters import ArmOutcomes, Prior, Rule
from jaxroy.models.roy.sample import Info

_KEYS = ("beta", "beta0", "beta1", "gamma", "omega", "phi", "nu", "progress")
_WIDE = {"mean": 0.0, "sd": math.sqrt(10)}
PRESETS: dict[str, Record] = {
    "miyawaki": {"beta": _WIDE, "gamma": _WIDE, "omega": _WIDE, "phi": {"df": 10, "scale": 10}}
}


def build_prior(prior: object, info: Info, rows: ArmOutcomes) -> tuple[Prior, Gamma, dict[str, Record]]:
    """The prior in the samplers' units, that of nu - 1, and the record of all in the user's units."""
    designs, bases, scale = info.designs, info.bases, info.scale
    spec = priors.read_prior(prior, _KEYS, PRESETS)
    sd = residual_scales(rows)
    parts: dict[str, tuple[Any, Record]] = {}
    for arm, x in enumerate((rows.x0, rows.x1)):
        key = f"beta{arm}" if f"beta{arm}" in spec else "beta"
        level = np.average(rows.y, weights=rows.weight) * x.mean(axis=0)  # the coefficients that give the mean of y
        parts[f"beta{arm}"] = priors.normal_prior(key, spec.get(key), designs[arm].names, bases[arm], level)
    parts["gamma"] = priors.normal_prior("gamma", spec.get("gamma"), designs[2].names, bases[2])
    units = np.full(2, scale)
    parts["omega"] = priors.normal_prior(
        "omega", spec.get("omega"), ("omega0", "omega1"), priors.scaled_basis(units), 0.0, sd
    )
    parts["phi"] = priors.inverse_wishart_prior("phi", spec.get("phi"), 3.0, np.diag((sd * scale) ** 2), units)
    parts["nu"] = priors.nu_prior(spec.get("nu"))
    record = {key: part[1] for key, part in parts.items()}
    record["progress"] = priors.progress_prior(spec.get("progress"))
    laws = {key: part[0] for key, part in parts.items()}
    constant = laws["phi"].diagonal().log_constant().sum() if rows.complete.all() else laws["phi"].log_constant()
    nu = laws.pop("nu")
    return Prior(**laws, phi_constant=constant), nu, record


def arm_regressions(rows: ArmOutcomes) -> list[tuple[np.ndarray, float, int]]:
    """Weighted least squares on the complete rows of each arm."""
    arms = ~rows.treated, rows.treated & rows.complete
    return [
        least_squares(x[arm], rows.y[arm], rows.weight[arm]) for x, arm in zip((rows.x0, rows.x1), arms, strict=True)
    ]


def residual_scales(rows: ArmOutcomes) -> np.ndarray:
    """Of least squares in each arm."""
    _, squares, df = zip(*arm_regressions(rows), strict=True)
    scales = arm_scales(np.array(squares), np.array(df))
    refuse_exact_fit(scales, 1e-7)
    return scales


def progress_rule(rows: ArmOutcomes, progress: Record, nodes: int | None) -> Rule:
    """A Gauss-Jacobi rule for the incomplete rows' progress, finer when the arms lie many SDs apart."""
    if rows.complete.all():
        return Rule(np.zeros(0), np.zeros(0))
    if nodes is None:
        untreated = arm_regressions(rows)[0][0]
        gaps = np.abs(rows.y - rows.x0 @ untreated)[rows.treated] / residual_scales(rows).min()
        nodes = int(2 ** np.clip(np.ceil(np.log2(2.5 * np.quantile(gaps, 0.95) + 1)), 4, 8))
    ratios, weights = beta_rule(nodes, progress["a"], progress["b"])
    return Rule(ratios, np.log(np.maximum(weights, 1e-300)))


def beta_rule(count: int, a: float, b: float) -> tuple[np.ndarray, np.ndarray]:
    """Gaussian quadrature for the Beta(a, b) law, by Golub and Welsch's method: SciPy's overflows for large a, b."""
    k = np.arange(1, count)
    s = 2 * k + a + b - 2
    diagonal = np.append((a - b) / (a + b), (a - b) * (a + b - 2) / (s * (s + 2)))
    last = np.append(1.0, (k[1:] + a + b - 2) / (s[1:] - 1))
    beside = np.sqrt(4 * k * (k + a - 1) * (k + b - 1) * last / (s**2 * (s + 1)))
    values, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(beside, -1))
    return (values + 1) / 2, vectors[0] ** 2
