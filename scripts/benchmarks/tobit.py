"""The Tobit cases. The peers integrate out the latent outcomes, but not the unit effects: those have no closed form."""

from typing import Any

import numpy as np

import jaxroy as jr
from benchmarks import Case


def mroz() -> Any:
    return jr.tobit(
        jr.example("mroz"), "hours ~ nwifeinc + educ + exper + expersq + age + kidslt6 + kidsge6", robust=False
    )


def pension() -> Any:
    terms = "choice + age + educ + female + black + married + wealth89 + prftshr"
    return jr.tobit(jr.example("pension"), f"pctstck ~ {terms}", lower=0, upper=100, robust=False)


def holloway() -> Any:
    table = jr.simulate("tobit", design="holloway")
    return jr.tobit(table, **table.attrs["model"])


def arrays(model: Any) -> dict[str, Any]:
    """The standardised rows with the censored ones first, the default prior, and the way back to the user's units."""
    rows, prior, info = model.data.rows, model.data.prior, model.info
    order = np.argsort(~rows.censored, kind="stable")
    data = {name: value[order] for name, value in rows._asdict().items() if value is not None}
    data |= {"N": len(order), "C": int(data.pop("censored").sum()), "centre": info.centres[0], "scales": info.scales}
    data |= {"df": prior.sigma.df, "S": prior.sigma.scale, "lowest": prior.lower, "highest": prior.upper}
    for name, basis in info.bases.items():
        data |= {f"K_{name}": len(basis.offset), f"{name}_offset": basis.offset, f"{name}_matrix": basis.matrix}
        data[f"{name}_sd"] = 1 / getattr(prior, name).whitener[0, 0]
    if model.data.frontier:
        data |= {"J": len(model.data.units.r), "r": model.data.units.r, "omega_scale": prior.omega}
    return data


def _coefficients(name: str, d: dict[str, Any]) -> Any:
    import numpyro
    import numpyro.distributions as dist

    inner = numpyro.sample(f"inner_{name}", dist.Normal(0, d[f"{name}_sd"]).expand([d[f"K_{name}"]]))
    numpyro.deterministic(name, d[f"{name}_offset"] + d[f"{name}_matrix"] @ inner)
    return inner


def _censored_normal(mean: Any, sd: Any, threshold: Any, d: dict[str, Any]) -> None:
    import numpyro
    import numpyro.distributions as dist
    from jax.scipy.special import log_ndtr

    gap = threshold - mean[: d["C"]]
    if "above" in d:  # y holds each censored row's own limit, and a lower one is measured from the threshold
        gap = np.where(d["above"], -1, 1)[: d["C"]] * ((d["y"] + threshold * ~d["above"] - mean)[: d["C"]])
    numpyro.factor("censored", log_ndtr(gap / sd).sum())
    numpyro.sample("y", dist.Normal(mean[d["C"] :], sd), obs=d["y"][d["C"] :])


def ordinary_numpyro(model: Any) -> Any:
    import numpyro
    import numpyro.distributions as dist

    d = arrays(model)

    def tobit() -> None:
        beta = _coefficients("beta", d)
        sigma = numpyro.sample("variance", dist.InverseGamma(d["df"] / 2, d["S"][0, 0] / 2)) ** 0.5
        numpyro.deterministic("sigma", sigma * d["scales"][0])
        _censored_normal(d["x"] @ beta, sigma, d["lowest"], d)

    return numpyro.infer.NUTS(tobit, dense_mass=True)


def frontier_numpyro(model: Any) -> Any:
    import jax.numpy as jnp
    import numpyro
    import numpyro.distributions as dist
    from jax.scipy.special import log_ndtr

    d = arrays(model)

    def tobit() -> None:
        beta, beta_aux, delta = (_coefficients(name, d) for name in ("beta", "beta_aux", "delta"))
        sd = numpyro.sample("sd", dist.ImproperUniform(dist.constraints.positive, (), (2,)))
        rho = numpyro.sample("rho", dist.Uniform(-1, 1))
        rest = 1 - rho**2  # below: the inverse Wishart with a diagonal scale, as a density of the SDs and rho
        power = (d["df"] + 1) * jnp.log(sd).sum() + (d["df"] + 3) / 2 * jnp.log(rest)
        numpyro.factor("covariance", -power - (np.diag(d["S"]) / sd**2).sum() / (2 * rest))
        threshold = numpyro.sample("inner_threshold", dist.Uniform(d["lowest"], d["highest"]))
        omega = numpyro.sample("inner_omega", dist.HalfNormal(d["omega_scale"]))
        g = -numpyro.sample("depth", dist.ImproperUniform(dist.constraints.positive, (), (d["J"],)))
        location = d["r"] @ delta
        numpyro.factor("effects", (dist.Normal(location, omega).log_prob(g) - log_ndtr(-location / omega)).sum())
        error = d["w"] - d["f"] @ beta_aux - g[d["unit"]]
        numpyro.factor("w", dist.Normal(0, sd[1]).log_prob(error).sum())
        _censored_normal(d["x"] @ beta + rho * sd[0] / sd[1] * error, sd[0] * jnp.sqrt(rest), threshold, d)
        numpyro.deterministic("threshold", d["centre"] + d["scales"][0] * threshold)
        for name, value in zip(("sigma", "sigma_aux", "omega"), (*sd, omega), strict=True):
            numpyro.deterministic(name, value * d["scales"][int(name != "sigma")])

    shared = ("inner_beta", "inner_beta_aux", "inner_delta", "inner_omega", "inner_threshold", "sd", "rho")
    return numpyro.infer.NUTS(tobit, dense_mass=[shared])


def ordinary_stan(model: Any) -> tuple[str, dict, dict]:
    return "tobit.stan", arrays(model), {"metric": "dense_e", "inits": 0.5}


def frontier_stan(model: Any) -> tuple[str, dict, dict]:
    data = arrays(model)
    return "tobit_frontier.stan", data | {"unit": data["unit"] + 1}, {"inits": 0.5}


CASES = {
    "tobit_mroz": Case("Mroz's hours: 753 rows, 9 parameters", mroz, ordinary_numpyro, ordinary_stan, gibbs=True),
    "tobit_pension": Case(
        "Pensions in stocks, two limits: 194 rows, 10 parameters", pension, ordinary_numpyro, gibbs=True
    ),
    "tobit_holloway": Case(
        "Distance to market, simulated: 68 households, 3 visits, 19 parameters",
        holloway,
        frontier_numpyro,
        frontier_stan,
        gibbs=True,
    ),
}
