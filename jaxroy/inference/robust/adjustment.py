"""From draws of the weighted posterior to draws with the sandwich covariance (Mueller, 2013), mode by mode."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from jaxroy.inference.robust.check import check_widths, measure_spreads
from jaxroy.inference.robust.sandwich import DRAWS_A_COORDINATE, Sandwich, bread, log_prior, sandwich
from jaxroy.inference.robust.terms import Terms
from jaxroy.mcmc.adaptation.modes import find_modes, nearest_mode
from jaxroy.mcmc.driver import Sampler
from jaxroy.mcmc.problem import Mode
from jaxroy.models.spec import Draws, Model, Robustness, Spread
from jaxroy.moments.few_clusters import t_scales
from jaxroy.numerics.symmetric import matrix_function
from jaxroy.runtime.threads import serial_blas

_NEGLIGIBLE = 0.002  # a mode's weight
_WELL_VISITED = 20  # draws around a mode
_NEAR = 1.25  # a ratio of variances
_LONGEST_SHIFT = 0.5  # in posterior SDs
_PRIOR_MARGIN = 10.0  # in log density


class Adjusted(NamedTuple):
    positions: np.ndarray
    modes: tuple[Mode, ...]
    labels: np.ndarray  # the mode of each position
    spreads: dict[str, Spread]  # at the heaviest mode


def robustify(
    model: Model, sampler: Sampler, positions: np.ndarray, draws: Draws, rng: np.random.Generator
) -> tuple[Robustness, tuple[Mode, ...], np.ndarray | None]:
    """The draws, adjusted if the model is robust and else checked; the modes; and each draw's, if they are weighed."""
    family, modes = model.family, sampler.modes
    if model.survey.robust and not family.robustify:
        positions, modes, labels, spreads = adjust(model, sampler, positions, rng)
        kept = {name: draws[name] for name in family.keeps_as_sampled if name in draws}
        adjusted = family.constrain(model, positions) | kept
        return Robustness(adjusted, spreads, tuple(check_widths(spreads, True))), modes, labels
    if family.robustify:
        found = family.robustify(model, draws, rng)
    else:
        found = Robustness(draws, measure_spreads(model, modes[0], positions) if modes and family.density else {})
    found = found._replace(findings=(*found.findings, *check_widths(found.spreads, model.survey.robust)))
    return found, modes, nearest_mode(modes, positions) if modes and sampler.weighs_modes else None


@serial_blas()
def adjust(model: Model, sampler: Sampler, positions: np.ndarray, rng: np.random.Generator) -> Adjusted:
    """Each draw is stretched about its mode, or is replaced by one near a mode that has gained weight."""
    terms, modes = Terms(model), sampler.modes or find_modes(model.family.problem(model))
    before = nearest_mode(modes, positions)
    counts, weights = np.bincount(before, minlength=len(modes)), np.array([mode.weight for mode in modes])
    if sampler.weighs_modes:
        weights = np.where(counts >= _WELL_VISITED, counts / len(positions), weights)
    weights = tempered(terms, modes, weights)
    labels = _reassign(before, weights, rng)

    centres, moves, spreads = np.empty_like(positions), np.empty_like(positions), {}
    for k in sorted(np.unique(labels), key=weights.__getitem__):
        mode, own = modes[k], labels == k
        seen = positions[before == k]
        centre = seen.mean(axis=0) if counts[k] >= _WELL_VISITED else mode.position
        root = bread(mode, seen)
        z = np.linalg.solve(root, (positions[own] - centre).T).T
        z[before[own] != k] = rng.standard_normal((np.sum(before[own] != k), len(centre)))
        found = sandwich(terms, mode.position, root)
        if model.survey.weighted:  # the skew of a weighted likelihood is not that of its estimate, which is the mode
            gap = np.linalg.solve(root, mode.position - centre)
            gap -= found.prior @ gap
            centre = centre + root @ gap / max(np.linalg.norm(gap) / _LONGEST_SHIFT, 1)
        centres[own], moves[own], spreads = centre, _stretch(z, found, rng) @ root.T, found.spreads
    return Adjusted(_within_prior(terms, centres, moves, positions), modes, labels, spreads)


def tempered(terms: Terms, modes: tuple[Mode, ...], weights: np.ndarray) -> np.ndarray:
    """The modes' weights, with each gap in log-likelihood from the heaviest divided by its design effect.

    That is the gap's variance between clusters, over what it would be for independent rows of equal weight.
    """
    if len(modes) == 1:
        return np.ones(1)
    values, log_weights = terms.at(np.stack([mode.position for mode in modes])), np.log(weights)
    for k, gaps in enumerate(values - values[weights.argmax()]):
        centred = gaps - np.average(gaps, weights=terms.weights)
        totals, independent = terms.totals(centred), terms.weights @ centred**2
        if 0 < independent < (clustered := totals @ totals / (1 - 1 / len(totals))):
            log_weights[k] -= (1 - independent / clustered) * (terms.weights @ gaps)
    weights = softmax(log_weights)
    weights[weights < _NEGLIGIBLE] = 0
    return weights / weights.sum()


def _reassign(labels: np.ndarray, weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Labels in these proportions, with as few as possible changed."""
    wanted = np.diff(np.rint(weights.cumsum() * len(labels)).astype(int), prepend=0)
    surplus = [rng.permutation(np.flatnonzero(labels == k))[count:] for k, count in enumerate(wanted)]
    lacking = np.maximum(wanted - np.bincount(labels, minlength=len(weights)), 0)
    labels = labels.copy()
    labels[np.concatenate(surplus)] = rng.permutation(np.repeat(np.arange(len(weights)), lacking))
    return labels


def _stretch(z: np.ndarray, found: Sandwich, rng: np.random.Generator) -> np.ndarray:
    """To the meat's covariance, and to a t's tails in so far as that covariance was estimated from the data.

    The draws' own covariance is near I, and is made I. Where it is far from that, as along a ridge, most of it stays.
    """
    from_data = np.eye(z.shape[1]) - found.prior
    if len(z) >= DRAWS_A_COORDINATE * z.shape[1]:
        whitener = matrix_function(z.T @ z / len(z), lambda values: np.clip(values, 1 / _NEAR, _NEAR) ** -0.5)
        z = z + (z @ whitener - z) @ from_data
    stretched = z @ matrix_function(found.meat, np.sqrt)
    return stretched + (t_scales(found.df, len(z), rng) - 1)[:, None] * (stretched @ from_data)


def _within_prior(terms: Terms, centres: np.ndarray, moves: np.ndarray, sampled: np.ndarray) -> np.ndarray:
    """The positions, with a move shortened where it would reach what the prior rules out, such as a nu of a million."""
    least = log_prior(terms, np.vstack([sampled[:: -(-len(sampled) // 256)], np.unique(centres[::16], axis=0)])).min()
    doubtful = np.arange(len(moves))
    for _ in range(30):
        doubtful = doubtful[~(log_prior(terms, centres[doubtful] + moves[doubtful]) > least - _PRIOR_MARGIN)]
        if not len(doubtful):
            break
        moves[doubtful] *= 0.8
    return centres + moves
