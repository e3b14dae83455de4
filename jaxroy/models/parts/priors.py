"""Priors that the families share: read in the user's units, held in the samplers', and recorded for the run."""

import importlib
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxroy.data.errors import InputError
from jaxroy.data.options import check_choice, check_keys, check_number
from jaxroy.models.parts.linear import Basis
from jaxroy.numerics.arrays import Array, Numpy, Scalar

Record = dict[str, Any]  # a prior in the user's units, ready for JSON


class Normal(NamedTuple):
    """A multivariate normal: `whitener @ (x - mean)` is standard."""

    mean: Array
    whitener: Array
    constant: Scalar

    @property
    def precision(self) -> Array:
        return self.whitener.T @ self.whitener

    def log_prob(self, x: Array) -> Array:
        return self.constant - ((self.whitener @ (x - self.mean)) ** 2).sum() / 2

    def padded(self, size: int) -> "Normal":
        """The same density of a longer vector, whose further entries it ignores."""
        spare = 0, size - len(self.mean)
        return Normal(np.pad(self.mean, spare), np.pad(self.whitener, spare), self.constant)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return np.asarray(self.mean) + np.linalg.solve(self.whitener, rng.standard_normal((len(self.mean), count))).T


class Gamma(NamedTuple):
    """Here and below, a log density is its kernel plus its constant. Constants are slow to compile, so a model adds
    them up once in NumPy; `xp=jnp` is for a law that is only known inside a program."""

    shape: Scalar
    rate: Scalar

    def log_kernel(self, x: Array) -> Array:
        return _jnp().log(x) * (self.shape - 1) - self.rate * x

    def log_kernel_of_log(self, log_x: Array) -> Array:
        """For the density of log x. With -log x, it is for that of the log of an inverse gamma variable."""
        return self.shape * log_x - self.rate * _jnp().exp(log_x)

    def log_constant(self, xp: Numpy = np) -> Scalar:
        return self.shape * xp.log(self.rate) - special_functions(xp).gammaln(self.shape)


class HalfCauchy(NamedTuple):
    scale: Scalar

    def log_prob(self, x: Array) -> Array:
        return math.log(2 / math.pi) - _jnp().log(self.scale + x**2 / self.scale)

    def draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        return np.asarray(self.scale) * np.abs(rng.standard_cauchy(shape))


class InverseWishart(NamedTuple):
    df: Scalar
    scale: Array

    def log_kernel(self, log_det: Array, inverse: Array) -> Array:
        """At the matrix with this log determinant and inverse."""
        return -(self.df + len(self.scale) + 1) / 2 * log_det - (self.scale * inverse).sum() / 2

    def log_kernel_of_pair(self, variances: Array, correlation: Array) -> Array:
        """At the 2 by 2 matrix with these variances and this correlation."""
        roots, slack = _jnp().power(variances, -0.5), 1 - correlation**2
        inverse = _jnp().outer(roots, roots) * _jnp().where(np.eye(2, dtype=bool), 1.0, -correlation) / slack
        return self.log_kernel(_jnp().log(variances).sum() + _jnp().log(slack), inverse)

    def log_kernel_of_diagonal(self, variances: Array) -> Array:
        """Of each variance alone, which is inverse gamma, summed. Its constant is that of `diagonal`."""
        law = self.diagonal()
        return -(_jnp().log(variances) * (law.shape + 1) + law.rate / variances).sum()

    def log_constant(self, xp: Numpy = np) -> Scalar:
        volume = special_functions(xp).multigammaln(self.df / 2, len(self.scale))
        return self.df / 2 * xp.linalg.slogdet(self.scale / 2)[1] - volume

    def diagonal(self) -> Gamma:
        """The law of the reciprocals of the diagonal entries."""
        return Gamma((self.df - len(self.scale) + 1) / 2, self.scale.diagonal() / 2)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        size = len(self.scale)
        bartlett = np.tril(rng.standard_normal((count, size, size)), -1)
        bartlett += np.sqrt(rng.chisquare(self.df - np.arange(size), (count, size)))[..., None] * np.eye(size)
        root = np.linalg.solve(bartlett, np.linalg.cholesky(self.scale).T[None])
        return root.swapaxes(1, 2) @ root


def _jnp() -> Numpy:
    """Only a likelihood evaluates a prior, and a fit without one must not wait for JAX."""
    return importlib.import_module("jax.numpy")


def special_functions(xp: Numpy) -> Numpy:
    return importlib.import_module("scipy.special" if xp is np else "jax.scipy.special")


def normal(mean: np.ndarray, whitener: np.ndarray) -> Normal:
    return Normal(mean, whitener, np.linalg.slogdet(whitener)[1] - len(mean) / 2 * math.log(2 * math.pi))


def read_prior(prior: Any, keys: Sequence[str], presets: Mapping[str, Record]) -> Record:
    """The `prior` argument as a table: None, a table with some of `keys`, or the name of a paper's priors."""
    if isinstance(prior, str) and presets:
        return dict(presets[check_choice("prior", prior.lower(), presets)])
    return check_keys("prior", {} if prior is None else prior, keys)


def normal_prior(
    key: str, spec: Any, names: Sequence[str], basis: Basis, inner_mean: Any = 0.0, inner_sd: Any = 2.5
) -> tuple[Normal, Record]:
    """A normal prior on coefficients, whose default is independent N(inner_mean, inner_sd^2) in the inner basis.

    `spec` may set "mean" and either "sd" or "cov". A mean or an SD is a number, a list, or a table by name. Terms that
    are given an SD are independent of the others, which keep their default joint prior. "default_sd", a table by
    name, rescales that joint prior to give those terms these SDs: it is how a saved fit gets its own prior back.
    """
    spec = check_keys(f"prior.{key}", {} if spec is None else spec, ("mean", "sd", "cov", "default_sd"))
    if "sd" in spec and "cov" in spec:
        raise InputError(f"prior.{key} takes sd or cov, not both.")
    if spec.get("default_sd"):
        wanted = by_name(f"prior.{key}.default_sd", spec["default_sd"], names, above=0.0)
        inner_sd = np.nanmedian(wanted / np.linalg.norm(basis.matrix, axis=1))
    size = len(names)
    mean = by_name(f"prior.{key}.mean", spec.get("mean", {}), names)
    mean = np.where(np.isnan(mean), basis.to_user(np.zeros(size) + inner_mean), mean)
    if "cov" in spec:
        covariance = positive_definite(f"prior.{key}.cov", spec["cov"], size)
        sd, whitener = np.sqrt(np.diag(covariance)), np.linalg.solve(np.linalg.cholesky(covariance), basis.matrix)
        extra: Record = {"cov": covariance.tolist()}
    else:
        sd = by_name(f"prior.{key}.sd", spec.get("sd", {}), names, above=0.0)
        free, spread = np.isnan(sd), basis.matrix * inner_sd
        default = np.eye(size) if free.all() else np.linalg.qr(spread[free].T)[0].T
        whitener = np.vstack([default / inner_sd, basis.matrix[~free] / sd[~free, None]])
        sd = np.where(free, np.linalg.norm(spread, axis=1), sd)
        correlated = free.sum() > 1 and np.triu(basis.matrix, 1).any()
        extra = {"correlation": "that of the inverse of X'X"} if correlated else {}
    record = {"distribution": "normal", "mean": _table(names, mean), "sd": _table(names, sd), **extra}
    return normal(basis.to_inner(mean), whitener), record


def scaled_basis(scales: Any) -> Basis:
    """The basis of quantities that are only rescaled inside the samplers."""
    scales = np.atleast_1d(np.asarray(scales, dtype=float))
    return Basis(np.zeros(len(scales)), np.diag(scales), np.diag(1 / scales))


def inverse_wishart_prior(
    key: str, spec: Any, df: float, scale: np.ndarray, units: Any
) -> tuple[InverseWishart, Record]:
    """IW(df, scale) in the user's units, unless `spec` sets either. The samplers divide by `units`."""
    spec = check_keys(f"prior.{key}", {} if spec is None else spec, ("df", "scale"))
    df = check_number(f"prior.{key}.df", spec.get("df", df), above=len(scale) - 1)
    if "scale" in spec:
        scale = positive_definite(f"prior.{key}.scale", spec["scale"], len(scale))
    record = {"distribution": "inverse Wishart", "df": df, "scale": scale.tolist()}
    return InverseWishart(np.float64(df), scale / np.outer(units, units)), record


def positive_settings(key: str, spec: Any, **defaults: float) -> dict[str, float]:
    """Positive numbers such as a gamma's shape and rate: `defaults`, overridden by `spec`."""
    spec = check_keys(f"prior.{key}", {} if spec is None else spec, defaults)
    return {name: check_number(f"prior.{key}.{name}", value, above=0) for name, value in {**defaults, **spec}.items()}


def nu_prior(spec: Any) -> tuple[Gamma, Record]:
    """nu - 1 ~ Gamma(shape, rate), which keeps every mean effect finite."""
    settings = positive_settings("nu", spec, shape=2.0, rate=0.1)
    return Gamma(*map(np.float64, settings.values())), {"distribution": "1 + gamma", **settings}


def progress_prior(spec: Any) -> Record:
    """Of how far an incomplete treatment has come."""
    return {"distribution": "beta", **positive_settings("progress", spec, a=1.0, b=1.0)}


def by_name(where: str, value: Any, names: Sequence[str], above: float = -math.inf) -> np.ndarray:
    """A number for each name, from a number, a list or a table; NaN where a table is silent."""
    if isinstance(value, Mapping):
        given = check_keys(where, value, names)
        return np.array([check_number(where, given[name], above) if name in given else np.nan for name in names])
    values = list(value) if isinstance(value, list | tuple | np.ndarray) else [value] * len(names)
    if len(values) != len(names):
        raise InputError(f"{where} needs {len(names)} numbers, for {', '.join(names)}; it has {len(values)}.")
    return np.array([check_number(where, item, above) for item in values])


def positive_definite(where: str, value: Any, size: int) -> np.ndarray:
    """A covariance matrix from a number (times the identity), its diagonal, or its rows."""
    try:
        matrix = np.asarray(value, dtype=float)
        matrix = matrix if matrix.ndim == 2 else np.diag(np.broadcast_to(matrix, size))
        if matrix.shape == (size, size) and np.isfinite(matrix).all() and np.allclose(matrix, matrix.T, atol=0):
            np.linalg.cholesky(matrix)
            return matrix
    except (TypeError, ValueError):
        pass
    raise InputError(f"{where} must be one or {size} positive numbers, or a positive definite matrix.")


def _table(names: Sequence[str], values: np.ndarray) -> dict[str, float]:
    return dict(zip(names, values.tolist(), strict=True))
