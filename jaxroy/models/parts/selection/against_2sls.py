"""A selection model against its instrument, which needs no assumption on the errors.

2SLS is a weighted sum of the outcomes. The same sum of their expected values, given each row's covariates and
treatment, is the same estimand under the model. So a likelihood supplies only `expected`, those values.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import lstsq
from scipy.special import chdtrc, stdtrit

from jaxroy.models.findings import AGAINST_2SLS, Finding, State
from jaxroy.models.parts.data_checks import CLUSTERS
from jaxroy.models.parts.linear import whiten
from jaxroy.models.parts.selection.equation import expected_shock
from jaxroy.models.parts.selection.estimator_choice import PLAIN_CALL
from jaxroy.models.parts.selection.policy import instruments
from jaxroy.models.spec import Draws, Model, TwoStage, row_blocks
from jaxroy.models.wording import beside_2sls
from jaxroy.runtime.row_blocks import Beside, cross_products, joined, stack_of_blocks
from jaxroy.runtime.threads import on_each_core

MTE_SHAPE = "Shape of the MTE"
_DRAWS, _REPLICATES = 64, 32
_NARROW = 0.5  # of the instrument's own standard error: three quarters of the precision then comes from elsewhere
_NARROW_COUNTS = 0.3  # 2SLS weighs counts of unequal variance badly, so a sound model beats it by more
_DISAGREES = 0.005  # a two-sided level
_CURVED, _FIRST_LOOK = 2.1, 1.5  # standard errors, in each arm
_CURVED_IN_A_SURVEY = 2.5  # whose standard errors are noisier, and run low
_CLIP = 4.0  # SDs, beyond which a residual adds no more to the skew
_GROUPED, _DESIGN_EFFECT = 0.001, 1.5  # a level, and a ratio of variances
_FEWEST_ROWS, _FEWEST_GROUPS = 50, 5


class InstrumentedSample(NamedTuple):
    y: np.ndarray
    treated: np.ndarray
    x: np.ndarray  # a constant and both arms' terms, well scaled but perhaps collinear
    z: np.ndarray  # the selection equation's terms, likewise
    a: np.ndarray  # the index z'gamma at the mean draw
    weights: np.ndarray
    clusters: np.ndarray  # codes: of the survey's clusters, or else of the model's own observations

    @property
    def groups(self) -> int:
        return int(np.count_nonzero(np.bincount(self.clusters)))

    def totals(self, terms: np.ndarray) -> np.ndarray:
        return np.bincount(self.clusters, self.weights * terms)

    def error(self, terms: np.ndarray) -> float:
        """The standard error of the weighted sum of terms that have mean zero."""
        return float(np.linalg.norm(self.totals(terms)))

    def residual(self, values: np.ndarray, *columns: np.ndarray) -> np.ndarray:
        """From weighted least squares on x and those columns."""
        design = Beside(self.x, *columns)
        width, products = design[:1].shape[1], cross_products(Beside(self.x, *columns, values), self.weights)
        slopes = lstsq(*np.hsplit(products[:width], [width]), 1e-10, check_finite=False, lapack_driver="gelsy")[0]
        return values - stack_of_blocks(lambda rows: design[rows] @ slopes, len(values)).reshape(values.shape)

    def arm(self, treated: bool) -> "InstrumentedSample":
        rows = np.flatnonzero(self.treated == treated)
        return InstrumentedSample(*(part.take(rows, axis=0) for part in self))


def against_instrument(
    expected: Callable[[Model, Draws, slice], np.ndarray], model: Model, draws: Draws, rng: np.random.Generator
) -> Iterable[Finding]:
    """2SLS beside a likelihood's value of it, if there is an instrument. `expected` is E[y | x, d], draws by rows."""
    rows = _rows(model, draws)
    if (estimator := _two_stage(rows)) is None:
        return []
    some = _spread_out(model, draws)
    shares, fitted = rows.weights * estimator.loadings, np.empty(len(rows.y))

    def implied_by(block: slice) -> np.ndarray:
        means = expected(model, some, block)
        fitted[block] = means.mean(axis=0)
        return means @ shares[block]

    implied = np.sum(on_each_core(implied_by, list(row_blocks(len(rows.y), 4 * _DRAWS))), axis=0)
    if not np.isfinite(implied).all():
        return [Finding(AGAINST_2SLS, "unchecked", "The model's mean outcome is not finite")]
    rows, findings = _compare(model, rows, estimator, implied, rows.y - fitted)
    if model.options["confounding"] and len(rows.y) >= _FEWEST_ROWS:
        findings.append(_curvature(model, rows, rows.y - fitted, some, rng))
    return findings


def controls_against_instrument(model: Model, draws: Draws, rng: np.random.Generator) -> Iterable[Finding]:
    """The same for a model whose data are a `DesignFit`. It checks the extrapolation, and not the compliers' effect."""
    fit, rows = model.data, _rows(model, draws)
    if not fit.instruments or (estimator := _two_stage(rows)) is None:
        return []
    p, shares = fit.control.coefficients(draws), rows.weights * estimator.loadings
    arms = enumerate((1 - fit.progress, fit.progress))
    implied = np.sum([fit.control.totals(fit.treated, shares * part).at(p)[arm] for arm, part in arms], axis=0)
    return _compare(model, rows, estimator, implied, rows.y - fit.control.fitted(fit.progress))[1]


class _TwoStage(NamedTuple):
    loadings: np.ndarray  # by row: the estimate is the weighted sum of these times the outcomes
    estimate: float
    se: float


def _two_stage(rows: InstrumentedSample) -> _TwoStage | None:
    d = rows.treated.astype(float)
    left, outcome = rows.residual(np.column_stack([d, rows.y])).T
    moved = left - rows.residual(d, rows.z)  # the part of the treatment that only the instruments predict
    if (strength := rows.weights @ moved**2) < 1e-10 * len(d):
        return None
    loadings, count = moved / strength, rows.groups
    estimate = float(rows.weights @ (loadings * rows.y))
    se = rows.error(loadings * (outcome - estimate * left)) * np.sqrt(count / (count - 1))
    return _TwoStage(loadings, estimate, float(se))


def _compare(
    model: Model, rows: InstrumentedSample, estimator: _TwoStage, implied: np.ndarray, errors: np.ndarray
) -> tuple[InstrumentedSample, list[Finding]]:
    """The rows come back in the clusters that their errors show."""
    found = TwoStage(estimator.estimate, estimator.se, float(implied.mean()), float(implied.std()))
    if len(rows.y) < _FEWEST_ROWS:
        result = f"There are too few rows to test it: {beside_2sls(found)}"
        return rows, [Finding(AGAINST_2SLS, "unchecked", result, figures=found._asdict())]
    errors = rows.residual(errors)
    rows, findings = _shared_shocks(model, rows, errors)
    return rows, [*findings, _against_2sls(model, found, rows.error(estimator.loadings * errors), rows.groups)]


def _rows(model: Model, draws: Draws) -> InstrumentedSample:
    (y, d), (first, second, choice, *_) = model.results.observed(model).values(), model.info.designs
    units = model.info.units.codes if len(choice.matrix) < len(y) else slice(None)
    arms = [whiten(design.matrix)[0] for design in ((first,) if first is second else (first, second))]
    return InstrumentedSample(
        y=np.asarray(y, dtype=float),
        treated=d > 0,
        x=joined(np.ones(len(y)), *arms),
        z=whiten(choice.matrix)[0][units],
        a=(choice.matrix @ draws["gamma"].mean(axis=0))[units],
        weights=model.survey.weights,
        clusters=np.arange(len(choice.matrix))[units] if model.survey.clusters is None else model.survey.clusters,
    )


def _spread_out(model: Model, draws: Draws) -> Draws:
    """A few draws that stand for all: those at even quantiles of the headline effect."""
    pool = {name: value[:: -(-len(value) // (4 * _DRAWS))] for name, value in draws.items()}
    order = np.argsort(model.results.headline(model, pool).draws)
    places = order[(2 * np.arange(_DRAWS) + 1) * len(order) // (2 * _DRAWS)]
    return {name: value[places] for name, value in pool.items()}


def _against_2sls(model: Model, found: TwoStage, se: float, clusters: int) -> Finding:
    """Hausman's (1978) test. `se` is of 2SLS given the treatments, as the model's SD is.

    The gap's variance is the difference of the two, but no less than a share that allows for an inefficient model.
    """
    floor = 0.5 if model.survey.robust else 0.25
    gap = abs(found.estimate - found.model) / np.sqrt(max(abs(se**2 - found.sd**2), floor * se**2))
    narrow = _NARROW_COUNTS if model.options.get("family") == "poisson" else _NARROW
    beside, figures = beside_2sls(found), found._asdict()
    if gap > stdtrit(clusters - 1, 1 - _DISAGREES / 2):
        result = f"The model disagrees with its instrument: {beside}"
        if model.equations:
            advice = "Report late, which needs no model of the choice"
            message = f"{result}. The extrapolated effects rest on the probit and the MTE's shape. {advice}."
            return Finding(AGAINST_2SLS, "warning", result, advice, message, figures)
        state: State = "failed"
    elif (
        found.sd < narrow * se
        and model.options["confounding"]
        and clusters > 2 * _FEWEST_GROUPS
        and not model.equations
    ):
        state, result = "warning", f"The intervals are much narrower than the instrument alone allows: {beside}"
    else:
        return Finding(AGAINST_2SLS, "passed", beside, figures=figures)
    cause, advice = "the assumed shape of the errors", PLAIN_CALL
    if not model.options["confounding"]:
        cause, advice = "the assumption of no confounding", "Refit with confounding=True"
    return Finding(AGAINST_2SLS, state, result, advice, f"{result}. The effects rest on {cause}. {advice}.", figures)


def _shared_shocks(
    model: Model, rows: InstrumentedSample, errors: np.ndarray
) -> tuple[InstrumentedSample, list[Finding]]:
    """If an instrument is set for whole groups whose errors go together (Moulton, 1990), the rows in those clusters."""
    if model.survey.cluster_column:
        return rows, []
    totals, first = rows.totals(errors), np.unique(rows.clusters, return_index=True)[1]
    for name in instruments(model):
        groups, values = pd.factorize(model.table[name].iloc[first])
        if _FEWEST_GROUPS <= len(values) <= len(groups) / 2:
            ratios = np.bincount(groups, totals) ** 2 / np.maximum(np.bincount(groups, totals**2), 1e-300)
            if ratios.mean() > _DESIGN_EFFECT and chdtrc(len(values), ratios.sum()) < _GROUPED:
                message = (
                    f"The errors come in groups: rows that share one of the {len(values):,} values of {name} miss the "
                    f"model together, with {ratios.mean():.1f} times the variance of independent rows. The intervals "
                    f"are then too narrow. Refit with cluster= the groups for which {name} was set."
                )
                result = "Rows that share the instrument share shocks"
                finding = Finding(CLUSTERS, "warning", result, "Refit with cluster=", message)
                return rows._replace(clusters=groups[rows.clusters]), [finding]
    return rows, []


def _curvature(
    model: Model, rows: InstrumentedSample, errors: np.ndarray, draws: Draws, rng: np.random.Generator
) -> Finding:
    """A u^2 in an arm's error bends its mean in the propensity score, and skews it the same way."""
    whole, tested = model.options.get("family", "linear") == "linear", False
    for treated in (True, False):
        arm = rows._replace(y=errors).arm(treated)
        if len(arm.y) < _FEWEST_ROWS + 2 * arm.x.shape[1]:
            continue
        shock, tested = expected_shock(arm.a, arm.treated), True
        control, residual = (arm.residual(values, shock) for values in (-arm.a * shock, arm.y))
        bend = np.sum(arm.totals(control * residual)) / max(arm.error(control * residual), 1e-8 * residual.std())
        statistic = _with_skew(bend, model, rows, treated, draws, rng) if whole else bend
        if abs(statistic) > _limit(model):
            sign = "are skewed, or its mean bends" if whole else "have a mean that bends"
            message = (
                f"The MTE may be curved: the {'un' * (not treated)}treated arm's errors {sign} with the propensity "
                f"score, more than the model allows (z = {abs(statistic):.1f}). The average effects extrapolate along "
                f"the assumed shape, and may be biased. {PLAIN_CALL}."
            )
            return Finding(MTE_SHAPE, "warning", "The MTE may be curved", PLAIN_CALL, message)
    if not tested:
        return Finding(MTE_SHAPE, "unchecked", "Each arm has too few rows to show a curve")
    return Finding(MTE_SHAPE, "passed", "No sign of a curve that the model lacks")


def _surveyed(model: Model) -> bool:
    return bool(model.survey.cluster_column) or model.survey.weighted


def _limit(model: Model) -> float:
    return _CURVED_IN_A_SURVEY if _surveyed(model) else _CURVED


def _skew(arm: InstrumentedSample) -> tuple[float, float]:
    """The clipped skewness of an arm's two-step residuals, and its standard error. Their mean does not move it."""
    residual = arm.residual(arm.y, expected_shock(arm.a, arm.treated))
    e = np.clip(residual / np.sqrt(np.average(residual**2, weights=arm.weights)), -_CLIP, _CLIP)
    terms = e * (e**2 - 3 * np.average(e**2, weights=arm.weights * (np.abs(e) < _CLIP))) / arm.weights.sum()
    return float(arm.weights @ terms), arm.error(terms)


def _with_skew(
    bend: float, model: Model, rows: InstrumentedSample, treated: bool, draws: Draws, rng: np.random.Generator
) -> float:
    """The sum of two z-scores, as one. Replicates give the skew's mean and spread under the model, and are drawn only
    for as long as they could change the verdict. They lack a survey's design, which keeps its own standard error."""
    skew, error = _skew(rows.arm(treated))
    statistic, found = (bend + skew / error) / 2**0.5, []
    for place in rng.permutation(_DRAWS)[:_REPLICATES] if abs(statistic) > _FIRST_LOOK else ():
        y, d = model.results.replicate(model, {name: value[[place]] for name, value in draws.items()}, rng).values()
        if len((arm := rows._replace(y=y[0], treated=d[0] > 0).arm(treated)).y) > 2 * arm.x.shape[1]:
            found.append(_skew(arm))
            centre, spread = np.mean(found, axis=0)
            statistic = (bend + (skew - centre) / (error if _surveyed(model) else spread)) / 2**0.5
        if len(found) > 2 and abs(abs(statistic) - _limit(model)) > 2 / np.sqrt(len(found)):
            break
    return statistic
