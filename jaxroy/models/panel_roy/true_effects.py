"""The effects that are true of a simulated panel."""

import numpy as np

from jaxroy.models.panel_roy.levels import expected_level_shock
from jaxroy.models.panel_roy.marginals import PeriodCovariates, exact_quantiles
from jaxroy.models.panel_roy.parameters import Values
from jaxroy.models.parts.selection.equation import expected_shock
from jaxroy.models.parts.weights import weighted_mean


def given_sample(
    v: Values, rows: PeriodCovariates, z: np.ndarray, when: np.ndarray, treated: np.ndarray, levels: np.ndarray
) -> dict[str, float]:
    """Given this sample's covariates, treatments and weights."""
    shock, omega = expected_shock(z @ v.gamma[0], treated, v.law), (v.sigma * v.rho)[0]
    gain = rows.x @ (v.beta[1] - v.beta[0])[0]
    selected = gain + (omega[1] - omega[0])[when] * shock
    selected += rows.w @ np.diff(v.lasting[0], axis=0)[0] * expected_level_shock(z @ v.gamma[0], treated, v.law)
    truth: dict[str, float] = {}
    for suffix, own in (("", when >= 0), *((f"[{t + 1}]", when == t) for t in np.unique(when))):
        kinds = ("ate", gain, own), ("att", selected, own & treated), ("atu", selected, own & ~treated)
        truth |= {
            name + suffix: float(weighted_mean(gains, rows.weights * arm)) for name, gains, arm in kinds if arm.any()
        }
    for t in np.unique(when) if len(levels) else ():
        present = PeriodCovariates(*(part[when == t] for part in rows))
        untreated, exposed = (exact_quantiles(v, arm, t, present, levels) for arm in (0, 1))
        truth |= {f"qte[{t + 1},{level:g}]": value for level, value in zip(levels, exposed - untreated, strict=True)}
    return truth
