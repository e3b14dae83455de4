"""Which results rest on the prior, by raising it to a power (Kallioinen et al., 2024) without refitting."""

from typing import Any

import numpy as np
import pandas as pd

from jaxroy.analysis.tables import effect_draws, parameter_draws
from jaxroy.data.options import check_flag
from jaxroy.inference.fit import Fit, check_fit
from jaxroy.mcmc.diagnostics import effective_size
from jaxroy.runtime.batching import map_draws
from jaxroy.runtime.precision import float64

_MATTERS = 0.25


@float64()
def sensitivity(fit: Fit, *, parameters: bool = False, **options: Any) -> pd.DataFrame:
    """How each effect (or with `parameters`, each parameter) responds as the prior is strengthened.

    With the prior raised to the power a, `shift` is the derivative of the posterior mean in log a, in posterior SDs,
    and `prior_share` is minus that of the log variance: for a normal posterior, the prior's share of the precision.
    `rests_on_prior` says that either exceeds 0.25 by two Monte Carlo errors. `options` are those of `effects`.
    A robust fit is measured before its adjustment, since that is the posterior in which the prior meets the data.
    """
    fit = check_fit(fit).unadjusted
    model = fit.model
    family = model.family
    stated = family.density.log_prior_at if family.density else family.log_prior  # a Jacobian is no part of the prior
    log_prior = map_draws(stated, family.unconstrain(model, fit.pooled), model.data, batch=256, in_turn=model.in_turn)
    log_prior = log_prior - log_prior.mean()
    rows = {}
    for quantity in parameter_draws(fit) if check_flag("parameters", parameters) else effect_draws(fit, **options):
        draws = np.asarray(quantity.draws, dtype=float)
        if not (np.isfinite(draws).all() and np.ptp(draws) > 0):
            continue
        if not quantity.has_mean:
            draws = np.clip(draws, *np.quantile(draws, [0.05, 0.95]))
        z = (draws - draws.mean()) / draws.std()
        terms = (z * log_prior).reshape(fit.shape), ((1 - z**2) * log_prior).reshape(fit.shape)
        shift, share = (term.mean() for term in terms)
        shift_error, share_error = (term.std() / np.sqrt(effective_size(term)) for term in terms)
        rests = max(abs(shift) - 2 * shift_error, share - 2 * share_error) > _MATTERS
        rows[quantity.name] = shift, shift_error, share, share_error, bool(rests or quantity.from_prior)
    columns = ["shift", "shift_mcse", "prior_share", "prior_share_mcse", "rests_on_prior"]
    return pd.DataFrame(list(rows.values()), index=pd.Index(list(rows), name="name"), columns=columns)
