"""Heckman's model, and the Roy variants that share its likelihood.

The peer gets orthonormal designs, a dense metric, a start at the quick estimates, and each arm's rows apart. Its
integrals are the usual ones, with automatic gradients: Genz's (2004) 12-node rule for the bivariate normal, and for
counts 16 Gauss-Hermite nodes, Stata's default. Neither is as exact as jaxroy's in the tails.
"""

import math
from typing import Any

import numpy as np

import jaxroy as jr
from benchmarks import Case
from benchmarks.roy import card, gamma_variables, simulated


def mroz(**options: Any) -> Any:
    choice = "inlf ~ educ + exper + expersq + nwifeinc + age + kidslt6 + kidsge6"
    return jr.heckman(jr.example("mroz"), "lwage ~ educ + exper + expersq", choice, **options)


def numpyro_peer(model: Any) -> Any:
    """NumPyro's t cdf has no gradient in nu, so with t errors each row keeps its mixing weight, non-centred."""
    import jax
    import jax.numpy as jnp
    import numpyro
    import numpyro.distributions as dist
    from jax.scipy.special import log_ndtr, ndtr

    from jaxroy.models.parts.design_based.control_functions import suffixes
    from jaxroy.models.roy.switching.coordinates import unpack

    data, info, family = model.data, model.info, model.options["family"]
    rows, prior, heavy, ends = data.rows, data.prior, data.errors.size, suffixes(data.form)

    def linear(y: Any, mean: Any, sigma: Any, rho: Any, index: Any, nu: Any, arm: int) -> Any:
        e = (y - mean) / sigma
        m = (index + rho * e) / jnp.sqrt(1 - rho**2)
        if heavy:  # the weight given e
            m *= jnp.sqrt(2 * gamma_variables(f"weights{arm}", (nu + 1) / 2, len(y)) / (nu + e**2))
        return (dist.StudentT(nu) if heavy else dist.Normal()).log_prob(e) - jnp.log(sigma) + log_ndtr(m)

    def probit(y: Any, mean: Any, sigma: Any, rho: Any, index: Any, nu: Any, arm: int) -> Any:
        nodes, weights = np.polynomial.legendre.leggauss(12)
        sine, side = jnp.sin(jnp.arcsin(rho) * (nodes[:, None] + 1) / 2), 2 * y - 1
        gain = weights @ jnp.exp((sine * mean * index - (mean**2 + index**2) / 2) * (1 / (1 - sine**2)))
        chance = ndtr(side * mean) * ndtr(index) + side * gain * jnp.arcsin(rho) / (4 * math.pi)
        return jnp.log(jnp.maximum(chance, 1e-300))

    def poisson(y: Any, mean: Any, sigma: Any, rho: Any, index: Any, nu: Any, arm: int) -> Any:
        nodes, weights = (part[:, None] for part in np.polynomial.hermite_e.hermegauss(16))
        log_rate = mean + sigma * nodes
        choice = weights * ndtr((index + rho * nodes) / jnp.sqrt(1 - rho**2))
        return jnp.log((choice * jnp.exp(y * log_rate - jnp.exp(log_rate) - jax.lax.lgamma(y + 1))).sum(axis=0))

    def density() -> None:
        *betas, g = (
            numpyro.sample(name, dist.MultivariateNormal(law.mean, np.linalg.inv(law.precision)))
            for name, law in zip([*(f"b{end}" for end in ends), "g"], (*prior.beta, prior.gamma), strict=True)
        )
        sigma = numpyro.sample("s", dist.Gamma(*prior.sigma).expand([len(ends)])) if data.outcome.scaled else np.ones(2)
        rho = 2 * numpyro.sample("r", dist.Beta(*prior.rho).expand([len(ends)])) - 1
        nu = numpyro.deterministic("nu", 1 + numpyro.sample("excess", dist.Gamma(*data.errors.prior))) if heavy else 0
        for arm, side in ((0, -1), (1, 1)):
            own = rows.treated == arm
            index = side * (rows.z[own] @ g)
            if data.form == "selected" and not arm:
                root = jnp.sqrt(2 * gamma_variables("weights0", nu / 2, own.sum()) / nu) if heavy else 1.0
                terms = log_ndtr(root * index)
            else:
                law = {"linear": linear, "probit": probit, "poisson": poisson}[family]
                terms = law(rows.y[own], rows.x[-arm][own] @ betas[-arm], sigma[-arm], side * rho[-arm], index, nu, arm)
            numpyro.factor(f"arm{arm}", terms.sum())
        for j, end in enumerate(ends):
            numpyro.deterministic(f"beta{end}", info.bases[j].offset + info.bases[j].matrix @ betas[j])
            numpyro.deterministic(f"sigma{end}", sigma[j] * info.scale)
            numpyro.deterministic(f"rho{end}", rho[j])
        numpyro.deterministic("gamma", info.bases[-1].matrix @ g)

    p = unpack(model.family.problem(model).starts[0], data, np)
    dense = {f"b{end}": beta for end, beta in zip(ends, p.beta, strict=True)} | {"g": p.gamma, "r": p.rho + 0.5}
    dense |= ({"s": p.sigma} if data.outcome.scaled else {}) | ({"excess": 11.0} if heavy else {})
    values = dense | {f"weights{arm}": np.zeros(np.sum(rows.treated == arm)) for arm in (0, 1)}
    start = numpyro.infer.init_to_value(values=values)
    return numpyro.infer.NUTS(density, dense_mass=[tuple(dense)], init_strategy=start)


CASES = {
    name: Case(about, model, numpyro_peer)
    for name, (about, model) in {
        "heckman_normal_mroz": ("Mroz, 753 rows, normal errors", lambda: mroz(nu=math.inf)),
        "heckman_t_mroz": ("Mroz, nu estimated", lambda: mroz(nu="estimate")),
        "roy_common_card": ("Card, 3,010 rows, one equation, normal errors", lambda: card(nu=math.inf, common=True)),
        "roy_probit_3000": (
            "switching probit, simulated, 3,000 rows",
            lambda: simulated({"n": 3000, "family": "probit"}),
        ),
        "roy_poisson_2000": (
            "switching Poisson, simulated, 2,000 rows",
            lambda: simulated({"n": 2000, "family": "poisson", "sigma": (0.5, 0.5), "ate": 0.5}),
        ),
    }.items()
}
