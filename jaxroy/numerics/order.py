"""Quantiles by sorting, which NumPy vectorises, and so does several times as fast as it selects."""

import numpy as np


def quantiles(values: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """`np.quantile` along the last axis, of finite values."""
    ranked, places = np.moveaxis(np.sort(values), -1, 0), levels * (values.shape[-1] - 1)
    below, above = ranked[np.floor(places).astype(int)], ranked[np.ceil(places).astype(int)]
    return below + ((above - below).T * (places % 1)).T
