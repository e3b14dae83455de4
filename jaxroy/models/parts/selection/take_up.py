"""Take-up of an offer: whether a yes-or-no instrument decides the treatment on one side."""

import numpy as np
import pandas as pd

_NEARLY = 0.05  # take-up without the offer, as a share of take-up with it; and likewise for refusals
_FEWEST = 10


def offer_of(instrument: pd.Series, treated: np.ndarray, weights: np.ndarray) -> np.ndarray | None:
    """The rows with the value at which more are treated. None unless the instrument has two values."""
    if instrument.iloc[:100].nunique() > 2:
        return None
    codes, values = pd.factorize(instrument, sort=False)
    if len(values) != 2:
        return None
    return codes == np.argmax(np.bincount(codes, weights * treated) / np.bincount(codes, weights))


def one_sided(offered: np.ndarray, treated: np.ndarray, weights: np.ndarray) -> tuple[str, ...]:
    """att if next to none is treated without the offer, and atu if next to all are treated with it."""
    without, within = np.bincount(offered, weights * treated) / np.bincount(offered, weights)
    found = {
        "att": without <= _NEARLY * within and (~offered).sum() * within >= _FEWEST,
        "atu": 1 - within <= _NEARLY * (1 - without) and offered.sum() * (1 - without) >= _FEWEST,
    }
    return tuple(name for name, holds in found.items() if holds)
