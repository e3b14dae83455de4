"""Ways for the simulator to break the joint law of the errors, while it keeps the probit and the linear means."""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv, ndtr, ndtri

from jaxroy.data.errors import InputError
from jaxroy.data.options import check_number
from jaxroy.models.parts.errors import ErrorLaw
from jaxroy.models.roy.effects import LEVELS
from jaxroy.models.roy.linear.parameters import Parameters


class NonNormal(NamedTuple):
    skew: float = 0.0
    heteroskedastic: float = 0.0
    curve: float = 0.0

    def apply(self, e0: np.ndarray, e1: np.ndarray, u: np.ndarray, x: np.ndarray, p: Parameters) -> list[np.ndarray]:
        """From normal errors. The noise given u keeps its mean of zero, and its variance over a standard normal x."""
        if self == NORMAL:
            return [e0, e1]
        slopes, scales = p.omega[0, :, None], (p.sigma * np.sqrt(1 - p.rho**2))[0, :, None]
        noise = (np.stack([e0, e1]) - slopes * u) / scales
        if abs(self.skew) > 1e-6:
            shape, sign = 4 / self.skew**2, np.sign(self.skew)
            noise = sign * (gammaincinv(shape, ndtr(sign * noise)) - shape) / np.sqrt(shape)
        e0, e1 = slopes * u + scales * noise * np.exp(self.heteroskedastic * (x - self.heteroskedastic))
        return [e0, e1 + self.curve * (u**2 - 1)]

    def truth(self, joint: dict[str, float], p: Parameters) -> dict[str, float]:
        """The true values without those of the joint law, and with the MTE."""
        kept = {name: value for name, value in joint.items() if not name.startswith(("sigma", "rho"))}
        slope, shocks = p.omega[0, 1] - p.omega[0, 0], {level: ndtri(1 - level) for level in LEVELS}
        return kept | {f"mte[{at}]": joint["ate"] + slope * u + self.curve * (u**2 - 1) for at, u in shocks.items()}


NORMAL = NonNormal()


def check_non_normal(skew: float, heteroskedastic: float, curve: float, law: ErrorLaw, covariates: int) -> NonNormal:
    found = NonNormal(
        check_number("skew", skew, -10, 10),
        check_number("heteroskedastic", heteroskedastic, -3, 3),
        check_number("curve", curve),
    )
    if found != NORMAL and law.nu is not None:
        raise InputError("skew, heteroskedastic and curve start from normal errors. Leave nu out.")
    if found.heteroskedastic and not covariates:
        raise InputError("heteroskedastic makes the noise vary with x1, so covariates must be at least 1.")
    return found
