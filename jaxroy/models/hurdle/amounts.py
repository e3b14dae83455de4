"""What each choice of `errors` says of the amount among those who take part, given its index x'beta. In NumPy."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from jaxroy.models.parts.participation.slopes import MeanAmount, log_link
from jaxroy.numerics.truncated_normal import inverse_mills_ratio


class Amount(NamedTuple):
    words: str  # to follow "the amount"
    mean: MeanAmount
    at_score: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray] | None  # (index, sigma, a normal score)


def _truncated_mean(index: np.ndarray, sigma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    ratio = inverse_mills_ratio(index / sigma)
    mean = index + sigma * ratio
    return mean, 1 - ratio * mean / sigma


def _truncated(index: np.ndarray, sigma: np.ndarray, score: np.ndarray) -> np.ndarray:
    return np.maximum(index - sigma * ndtri_exp(log_ndtr(index / sigma) + log_ndtr(-score)), 1e-12 * sigma)


def _lognormal_mean(index: np.ndarray, sigma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return log_link(index + sigma**2 / 2, sigma)


def _lognormal(index: np.ndarray, sigma: np.ndarray, score: np.ndarray) -> np.ndarray:
    return np.exp(index + sigma * score)


AMOUNTS = {
    "auto": Amount("has a mean whose log is linear in its terms, and any law", log_link, None),
    "cragg": Amount("is normal, truncated at zero", _truncated_mean, _truncated),
    "lognormal": Amount("is lognormal", _lognormal_mean, _lognormal),
}
