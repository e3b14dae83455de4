"""The hurdle cases: Cragg's likelihood beside NumPyro."""

from typing import Any

import numpy as np

import jaxroy as jr
from benchmarks import Case

HOURS = "hours ~ nwifeinc + educ + exper + expersq + age + kidslt6 + kidsge6"


def mroz() -> Any:
    return jr.hurdle(jr.example("mroz"), HOURS, errors="cragg")


def cragg_numpyro(model: Any) -> Any:
    import numpyro
    import numpyro.distributions as dist
    from jax.scipy.special import log_ndtr

    rows, prior, info = model.data.rows, model.data.prior, model.info
    z, x, y = rows.z * np.where(rows.takes_part, 1, -1)[:, None], rows.x[rows.takes_part], rows.amount[rows.takes_part]

    def cragg() -> None:
        inner = {}
        for name, law, basis in zip(("gamma", "beta"), prior, info.bases, strict=False):
            inner[name] = numpyro.sample(f"inner_{name}", dist.Normal(law.mean, 1 / np.diag(law.whitener)))
            numpyro.deterministic(name, basis.offset + basis.matrix @ inner[name])
        sigma = numpyro.sample("variance", dist.InverseGamma(prior.sigma.df / 2, prior.sigma.scale[0, 0] / 2)) ** 0.5
        numpyro.deterministic("sigma", sigma * info.scale)
        index = x @ inner["beta"]
        numpyro.factor("whether", log_ndtr(z @ inner["gamma"]).sum() - log_ndtr(index / sigma).sum())
        numpyro.sample("y", dist.Normal(index, sigma), obs=y)

    return numpyro.infer.NUTS(cragg, dense_mass=True)


CASES = {
    "hurdle_cragg": Case("Cragg's model of Mroz's hours: 753 rows, 17 parameters", mroz, cragg_numpyro, gibbs=True)
}
