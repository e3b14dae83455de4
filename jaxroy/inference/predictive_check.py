"""The posterior predictive check: the observed responses against replicates drawn from the fitted model."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxroy.inference.fit import Fit
from jaxroy.models.findings import Finding
from jaxroy.models.spec import Draws, Lacks, row_blocks

_TOLERABLE = 0.05  # a gap in shares that is not worth a warning, however many rows show it
_CHANCE = 4  # SDs of the replicates' own gaps, above their mean
_ATOM = 0.05  # the share of the rows on a response's least value that marks it as a point mass
_MOST_BINS = 30
_MOST_ROWS = 50_000  # in which shares are counted


class Check(NamedTuple):
    """The weighted shares of the rows in bins, or without edges the share of the rows on `atom`."""

    title: str
    response: str
    atom: float  # a point mass, which the bins leave out; NaN for none
    edges: np.ndarray | None = None  # evenly spaced
    within: tuple[str, int] | None = None  # a yes-or-no response, and the value whose rows count

    def shares(self, responses: Draws, weights: np.ndarray) -> np.ndarray:
        """Data sets by bins, from responses that are data sets by rows. The first and last bins lie past the edges."""
        values = responses[self.response]
        if self.edges is None:
            return ((values == self.atom) @ weights / np.maximum(~np.isnan(values) @ weights, 1e-300))[:, None]
        counted = responses[self.within[0]] == self.within[1] if self.within else np.ones(values.shape, dtype=bool)
        size, width = len(self.edges) + 1, (self.edges[-1] - self.edges[0]) / (len(self.edges) - 1) * (1 + 1e-12)
        bins = np.fmin(np.fmax((values - self.edges[0]) / width + 1, 0), size - 1).astype(int)
        bins += size * np.arange(len(values))[:, None]
        totals = np.bincount(bins.ravel(), ((counted & (values != self.atom)) * weights).ravel(), size * len(values))
        return totals.reshape(-1, size) / np.maximum(counted @ weights, 1e-300)[:, None]


def with_predictive_check(fit: Fit) -> Fit:
    if fit.model.means_only or isinstance(fit.model.results.replicate, Lacks):
        return fit
    found = Finding("Predictive check", "passed", "Replicates look like the data")
    if worry := misfit(fit):
        advice = fit.model.family.fewer_assumptions
        found = Finding(found.check, "warning", "The model misses the data's shape", advice, worry)
    return dataclasses.replace(fit, findings=(*fit.findings, found))


def misfit(fit: Fit) -> str:
    """A warning if the data's cumulative shares miss the model's by more than chance explains, or else nothing.

    A first look, at very few replicates, clears most fits. Only the others pay for enough of them to measure chance.
    """
    rows = len(fit.model.table)
    first_look = _gaps(fit, int(np.clip(2**12 // rows, 2, 4)))
    if all(gaps[0] <= max(_TOLERABLE, 1.25 * gaps[1:].mean()) for _, gaps in first_look):
        return ""
    misses = [
        f"{100 * gaps[0]:.0f} percentage points for {check.response} ({check.title})"
        for check, gaps in _gaps(fit, int(np.clip(2**17 // rows, 8, 20)))
        if gaps[0] > max(_TOLERABLE, gaps[1:].mean() + _CHANCE * gaps[1:].std(ddof=1))
    ]
    return bool(misses) * (
        f"The model fails the predictive check: its distribution misses the data's by up to {' and '.join(misses)}, "
        "which is more than chance explains. Results that lean on the assumed shape of the errors may be biased."
    )


def measure(fit: Fit, replicates: int) -> list[tuple[Check, np.ndarray]]:
    """Each check with its shares: in the data, then in each of the replicates, which are of evenly spaced draws."""
    model, rng, rows = fit.model, fit.generator(), len(fit.model.table)
    counted = rng.choice(rows, _MOST_ROWS, replace=False) if rows > _MOST_ROWS else slice(None)
    observed = {
        name: np.asarray(values, dtype=float)[counted] for name, values in model.results.observed(model).items()
    }
    weights, checks = model.survey.weights[counted], list(_checks(observed))
    shares = [[check.shares({name: values[None] for name, values in observed.items()}, weights)] for check in checks]
    places = (2 * np.arange(replicates) + 1) * fit.shape[0] * fit.shape[1] // (2 * replicates)
    for block in row_blocks(replicates, rows):
        draws = {name: value[np.divmod(places[block], fit.shape[1])] for name, value in fit.draws.items()}
        responses = {name: values[:, counted] for name, values in model.results.replicate(model, draws, rng).items()}
        for check, found in zip(checks, shares, strict=True):
            found.append(check.shares(responses, weights))
    return [(check, np.vstack(found)) for check, found in zip(checks, shares, strict=True)]


def _gaps(fit: Fit, replicates: int) -> Iterator[tuple[Check, np.ndarray]]:
    """The largest distance from the replicates' mean cumulative shares: of the data, then of each replicate."""
    for check, shares in measure(fit, replicates):
        cumulative = shares.cumsum(axis=1)
        gaps = np.abs(cumulative - cumulative[1:].mean(axis=0)).max(axis=1)
        gaps[1:] *= np.sqrt((replicates + 1) / (replicates - 1))  # a replicate, unlike the data, is part of that mean
        yield check, gaps


def _checks(observed: Draws) -> Iterator[Check]:
    """A histogram of each response, within each value of a yes-or-no response if there is one, and point masses."""
    binary = [name for name, values in observed.items() if ((values == 0) | (values == 1)).all()]
    arm = binary[-1] if binary and len(observed) > 1 else None
    for name, values in observed.items():
        if name == arm:
            yield Check(f"{name} is 1", name, 1.0)
            continue
        arms = np.unique(observed[arm][~np.isnan(values)]).astype(int).tolist() if arm else []  # that show it
        values = values[~np.isnan(values)]
        least = values.min()
        atom = least if max(2, _ATOM * len(values)) <= np.sum(values == least) < len(values) else np.nan
        if atom == least:
            yield Check(f"{name} is {atom:g}", name, atom)
        edges = _edges(values)
        if one_a_number(edges):  # the point mass then has a bin of its own
            atom = np.nan
        elif atom == least:
            edges = _edges(values[values != atom])
        for within in [(arm, value) for value in arms] if arm else [None]:
            conditions = [f"{arm} = {within[1]}"] if within else []
            conditions += [f"values other than {atom:g}"] * int(atom == least)
            yield Check(", ".join(conditions) or "all rows", name, atom, edges, within)


def _edges(values: np.ndarray) -> np.ndarray:
    """Equal bins over all but the outermost values. Those of a count each hold the same number of whole numbers."""
    values = np.sort(values)
    low, high = values[len(values) // 500], values[-1 - len(values) // 500]
    bins = int(np.clip(np.sqrt(len(values)), 5, _MOST_BINS))
    if (values % 1 == 0).all() and max(-low, high) < 2**50:
        if values[len(values) * 19 // 20] < low + _MOST_BINS:  # a long thin tail must not blur the common values
            high = min(high, low + _MOST_BINS - 1)
        numbers = high - low + 1
        width = 1 if numbers <= _MOST_BINS else np.ceil(numbers / bins)
        return low - 0.5 + width * np.arange(np.ceil(numbers / width) + 1)
    reach = max(0.5, abs(low) / 2) * (low == high)
    return np.linspace(low - reach, high + reach, bins + 1)


def one_a_number(edges: np.ndarray) -> bool:
    """Whether each bin holds one whole number."""
    return bool(edges[0] % 1 == 0.5 and edges[1] - edges[0] == 1)
