"""Thirteen of posteriordb's posteriors as NumPyro functions, which both sides run.

They are cases only if $POSTERIORDB names a folder with their data, such as its posterior_database/data/data.
"""

import json
import os
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints

from benchmarks import Case
from benchmarks.custom import case, schools


def flat(name: str, support: Any = constraints.real, *shape: int) -> Any:
    return numpyro.sample(name, dist.ImproperUniform(support, (), shape))


def autoregression(lags: Any, y: Any) -> None:
    alpha, beta = numpyro.sample("alpha", dist.Normal(0, 10)), numpyro.sample("beta", dist.Normal(0, 10).expand([5]))
    numpyro.sample("y", dist.Normal(alpha + lags @ beta, numpyro.sample("sigma", dist.HalfCauchy(2.5))), obs=y)


def arma(y: Any) -> None:
    mu, phi, theta = (numpyro.sample(name, dist.Normal(0, sd)) for name, sd in (("mu", 10), ("phi", 2), ("theta", 2)))

    def step(error: Any, gap: Any) -> tuple[Any, Any]:
        return gap - theta * error, theta * error

    means = mu + phi * jnp.append(mu, y[:-1])
    means += jax.lax.scan(step, 0.0, y - means)[1]
    numpyro.sample("y", dist.Normal(means, numpyro.sample("sigma", dist.HalfCauchy(2.5))), obs=y)


def garch(y: Any, first: float) -> None:
    mu, alpha0 = flat("mu"), flat("alpha0", constraints.positive)
    alpha1 = flat("alpha1", constraints.unit_interval)
    beta1 = flat("share", constraints.unit_interval) * (1 - alpha1)
    numpyro.factor("jacobian", jnp.log1p(-alpha1))

    def step(variance: Any, value: Any) -> tuple[Any, Any]:
        return alpha0 + alpha1 * (value - mu) ** 2 + beta1 * variance, variance

    numpyro.deterministic("beta1", beta1)
    numpyro.sample("y", dist.Normal(mu, jnp.sqrt(jax.lax.scan(step, first**2, y)[1])), obs=y)


def kernel(x: Any) -> Any:
    rho, alpha = numpyro.sample("rho", dist.Gamma(25, 4)), numpyro.sample("alpha", dist.HalfNormal(2))
    return alpha**2 * jnp.exp(-(((x[:, None] - x) / rho) ** 2) / 2)


def process(x: Any, y: Any) -> None:
    covariance = kernel(x) + numpyro.sample("sigma", dist.HalfNormal(1)) * jnp.eye(len(x))
    numpyro.sample("y", dist.MultivariateNormal(jnp.zeros(len(x)), covariance), obs=y)


def process_of_counts(x: Any, counts: Any) -> None:
    root = jnp.linalg.cholesky(kernel(x) + 1e-10 * jnp.eye(len(x)))
    f = numpyro.deterministic("f", root @ numpyro.sample("white", dist.Normal().expand([len(x)])))
    numpyro.sample("counts", dist.Poisson(jnp.exp(f)), obs=counts)


def mixture(y: Any) -> None:
    mu, sigma = flat("mu", constraints.ordered_vector, 2), numpyro.sample("sigma", dist.HalfNormal(2).expand([2]))
    theta = numpyro.sample("theta", dist.Beta(5, 5))
    numpyro.factor("prior", dist.Normal(0, 2).log_prob(mu))
    first, second = (dist.Normal(mu[k], sigma[k]).log_prob(y) for k in (0, 1))
    numpyro.factor("y", jnp.logaddexp(jnp.log(theta) + first, jnp.log1p(-theta) + second))


def regression(x: Any, y: Any, scale: float | None = None) -> None:
    beta = flat("beta", constraints.real_vector, x.shape[1])
    sigma = flat("sigma", constraints.positive) if scale is None else numpyro.sample("sigma", dist.HalfCauchy(scale))
    numpyro.sample("y", dist.Normal(x @ beta, sigma), obs=y)


def correlated(x: Any, y: Any) -> None:
    beta, sigma = numpyro.sample("beta", dist.Normal(0, 10).expand([5])), numpyro.sample("sigma", dist.HalfNormal(10))
    numpyro.sample("y", dist.Normal(x @ beta, sigma), obs=y)


def trend(year: Any, y: Any, prior: Any) -> None:
    alpha, beta = numpyro.sample("alpha", dist.Normal(*prior[:2])), numpyro.sample("beta", dist.Normal(*prior[2:]))
    numpyro.sample("y", dist.Normal(alpha + beta * year, flat("sigma", constraints.positive)), obs=y)


def hidden_markov(y: Any) -> None:
    moves = jnp.log(jnp.stack([numpyro.sample(f"theta{k}", dist.Dirichlet(jnp.ones(2))) for k in (1, 2)]))
    mu = flat("mu", constraints.positive_ordered_vector, 2)
    numpyro.factor("prior", dist.Normal(jnp.array([3.0, 10.0])).log_prob(mu))
    fits = dist.Normal(mu).log_prob(y[:, None])

    def step(forward: Any, fit: Any) -> tuple[Any, None]:
        return jax.nn.logsumexp(forward[:, None] + moves, axis=0) + fit, None

    numpyro.factor("y", jax.nn.logsumexp(jax.lax.scan(step, fits[0], fits[1:])[0]))


def crossed(first: Any, second: Any) -> Any:
    return np.column_stack([np.ones(len(first)), first, second, first * second])


def posterior(file: str, function: Callable[..., None], arguments: Callable[[dict[str, Any]], tuple]) -> Case:
    def read() -> tuple:
        with zipfile.ZipFile(Path(os.environ["POSTERIORDB"], f"{file}.json.zip")) as archive:
            given = json.loads(archive.read(f"{file}.json"))
        return arguments({name: np.array(value) if np.ndim(value) else value for name, value in given.items()})

    return case(f"posteriordb's {file}", function, read)


POSTERIORS = {
    "arK": ("arK", autoregression, lambda d: (np.column_stack([d["y"][4 - k : -1 - k] for k in range(5)]), d["y"][5:])),
    "arma": ("arma", arma, lambda d: (d["y"],)),
    "garch": ("garch", garch, lambda d: (d["y"], d["sigma1"])),
    "gp_regr": ("gp_pois_regr", process, lambda d: (d["x"], d["y"])),
    "gp_pois_regr": ("gp_pois_regr", process_of_counts, lambda d: (d["x"], d["k"])),
    "gauss_mix": ("low_dim_gauss_mix", mixture, lambda d: (d["y"],)),
    "logearn": ("earnings", regression, lambda d: (crossed(d["height"], d["male"]), np.log(d["earn"]))),
    "earn_height": ("earnings", regression, lambda d: (crossed(d["height"], d["male"])[:, :2], 1.0 * d["earn"])),
    "kidscore": ("kidiq", regression, lambda d: (crossed(d["mom_hs"], d["mom_iq"]), 1.0 * d["kid_score"], 2.5)),
    "sblrc": ("sblrc", correlated, lambda d: (d["X"], d["y"])),
    "kilpisjarvi": (
        "kilpisjarvi_mod",
        trend,
        lambda d: (d["x"], d["y"], np.array([d[name] for name in ("pmualpha", "psalpha", "pmubeta", "psbeta")])),
    ),
    "hmm": ("hmm_example", hidden_markov, lambda d: (d["y"],)),
    "eight_schools": ("eight_schools", schools, lambda d: (1.0 * d["y"], 1.0 * d["sigma"], False)),
}
CASES = {f"posteriordb_{name}": posterior(*parts) for name, parts in POSTERIORS.items()}
