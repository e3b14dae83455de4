"""Two-way fixed effects on balanced panels, by the likelihood: AR(1) Student-t errors and a scale for each unit."""

from typing import Any

import numpy as np

import jaxroy as jr
from benchmarks import Case


def _castle(effect: str, **options: Any) -> Any:
    table = jr.example("castle")
    return jr.twfe(
        table, "l_homicide ~ 1", unit="sid", time="year", cohort="cohort", effect=effect, errors="ar1", **options
    )


def _simulated() -> Any:
    table = jr.simulate("twfe", n=200, periods=12, covariates=0, growth=0.05, nu=6, seed=1)
    return jr.twfe(table, "y ~ 1", unit="unit", time="time", cohort="cohort", effect="dynamic", errors="ar1")


def _arrays(model: Any) -> dict[str, Any]:
    """The standardised outcome by periods and units, each row's effect (the last means none), and the priors."""
    data, scale, prior = model.data, model.info.scale, model.prior
    slot = data.cohorts.slot[data.cohorts.of_unit].T if data.effects else 1 - data.x[-1].astype(int)
    return {
        "T": data.y.shape[0],
        "N": data.y.shape[1],
        "K": max(data.effects, 1),
        "J": len(data.pools),
        "y": data.y,
        "slot": slot,
        "pool": (~model.info.events.lead).astype(int),
        "wide": prior["effect"]["sd"] / scale,  # also the SD of the units' and the periods' effects
        "within": prior["sigma"]["scale"] / scale,  # also the scale of the pools' SDs
        "scale": scale,
    }


def _numpyro(model: Any) -> Any:
    """Pooled effects are not centred. Sampling the periods' effects about their mean parts them from the units'."""
    import jax.numpy as jnp
    import numpyro
    import numpyro.distributions as dist
    from numpyro.infer import NUTS, init_to_median

    a = _arrays(model)

    def twfe() -> None:
        level = numpyro.sample("level", dist.Normal(0, 1).expand([a["N"]]).mask(False))
        wave = numpyro.sample("wave", dist.ZeroSumNormal(1.0, (a["T"],)).mask(False))
        fixed = jnp.append(level + wave[0], wave[1:] - wave[0])
        numpyro.factor("fixed_effects", dist.Normal(0, a["wide"]).log_prob(fixed).sum())
        if a["J"]:
            mean = numpyro.sample("mean", dist.Normal(0, a["wide"]).expand([a["J"]]))
            sd = numpyro.sample("sd", dist.HalfCauchy(a["within"]).expand([a["J"]]))
            effect = mean[a["pool"]] + sd[a["pool"]] * numpyro.sample("z", dist.Normal().expand([a["K"]]))
            numpyro.deterministic("pool_mean", a["scale"] * mean)
            numpyro.deterministic("pool_sd", a["scale"] * sd)
        else:
            effect = numpyro.sample("one", dist.Normal(0, a["wide"]))
        top = numpyro.sample("top", dist.HalfCauchy(a["within"]))
        sigma = numpyro.sample("precisions", dist.Gamma(2.0, 2 * top**2).expand([a["N"]])) ** -0.5
        ar, nu = numpyro.sample("ar", dist.Uniform(-1, 1)), numpyro.sample("nu", dist.Exponential(0.1))
        errors = a["y"] - level - wave[:, None] - jnp.append(effect, 0.0)[a["slot"]]
        numpyro.sample("first", dist.StudentT(nu, 0, sigma / jnp.sqrt(1 - ar**2)), obs=errors[0])
        numpyro.sample("later", dist.StudentT(nu, ar * errors[:-1], sigma), obs=errors[1:])
        numpyro.deterministic("effect", a["scale"] * effect)
        numpyro.deterministic("sigma0", a["scale"] * top)

    return NUTS(twfe, init_strategy=init_to_median)


def _stan(model: Any) -> tuple[str, dict, dict]:
    a = _arrays(model)
    pool = a["pool"] + 1 if a["J"] else np.ones(1, dtype=int)
    return "twfe.stan", {**a, "y": a["y"].ravel(), "slot": a["slot"].ravel() + 1, "pool": pool}, {"inits": 0.5}


CASES = {
    "twfe_castle_saturated": Case(
        "castle, saturated: 550 rows and 50 effects", lambda: _castle("saturated"), _numpyro, _stan
    ),
    "twfe_castle_saturated_robust": Case("the same, clustered; no peer", lambda: _castle("saturated", cluster="sid")),
    "twfe_castle_static": Case("castle, one effect", lambda: _castle("static"), _numpyro, _stan),
    "twfe_simulated": Case("an event study of 200 units by 12 periods", _simulated, _numpyro, _stan),
}
