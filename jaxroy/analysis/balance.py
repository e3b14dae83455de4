"""How alike the groups that a selection model compares are, in their covariates."""

import pandas as pd

from jaxroy.inference.fit import Fit, check_fit


def balance(fit: Fit) -> pd.DataFrame:
    """Each covariate's standardised difference `before` and `after` weighting by the propensity score.

    The groups, whose means are `mean0` and `mean1`, are the two values of a yes-or-no instrument, or else the arms.
    """
    model = check_fit(fit).model
    return model.results.balance(model)
