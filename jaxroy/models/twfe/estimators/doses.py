"""De Chaisemartin and D'Haultfoeuille (2024): a unit whose dose has changed, against those that still have its first.

An effect is that of the whole path of doses so far, so it may last and build up. A fall counts with its sign reversed.
"""

import numpy as np

from jaxroy.models.twfe.design.doses import Doses
from jaxroy.models.twfe.estimators.doubly_robust import Changes

_MOST_LEVELS = 10  # of the first dose, beyond which it may be continuous


def compare_by_dose(changes: Changes, doses: Doses, gaps: np.ndarray) -> Changes:
    """Where most first doses are shared with no unit that changes later, a quadratic in it stands in for the match.

    The rows' `gaps` to the fit of the unchanged rows show how much of their spread the dose itself explains.
    """
    weighted = changes.weights * doses.change
    changes = changes._replace(explained=doses.change * (weighted @ gaps) / max(weighted @ doses.change, 1e-300))
    levels, strata = np.unique(doses.first, return_inverse=True)
    panel, first = changes.panel, changes.panel.adoption.first
    latest = np.zeros(len(levels), dtype=int)
    np.maximum.at(latest, strata, first)
    signs, matched = np.where(doses.direction < 0, -1.0, 1.0), (latest[strata] > first)[first < panel.shape[0]]
    if len(levels) <= _MOST_LEVELS or matched.mean() >= 0.5:
        return changes._replace(strata=strata, signs=signs)
    standard = ((doses.first - doses.first.mean()) / doses.first.std())[panel.units.codes]
    return changes._replace(covariates=np.column_stack([changes.covariates, standard, standard**2]), signs=signs)
