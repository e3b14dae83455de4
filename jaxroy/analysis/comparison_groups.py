"""Whom a fit compares with whom: how alike the groups are, and who stands in for the treated."""

import pandas as pd

from jaxroy.inference.fit import Fit, check_fit


def balance(fit: Fit) -> pd.DataFrame:
    """Each covariate's standardised difference `before` and `after` weighting by the propensity score.

    The groups, whose means are `mean0` and `mean1`, are the two values of a yes-or-no instrument, or else the arms.
    """
    model = check_fit(fit).model
    return model.results.balance(model)


def donors(fit: Fit) -> pd.DataFrame:
    """A synthetic control's weight on each donor, heaviest first, with a column for each cohort.

    Its attrs["periods"] has each cohort's weights on the periods before it adopts.
    """
    model = check_fit(fit).model
    return model.results.donors(model)
