"""What can be wrong with a selection model's data, said before sampling; and with its correlations, after."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from jaxroy.data.errors import InputError, listing
from jaxroy.data.formulas.design import Design, independent_columns
from jaxroy.data.options import check_nu
from jaxroy.data.outcomes import find_ties
from jaxroy.data.survey import Survey
from jaxroy.data.table import RowCount
from jaxroy.models.findings import Finding
from jaxroy.models.parts.linear import Basis, least_squares
from jaxroy.models.parts.selection.equation import common_support, logit
from jaxroy.models.parts.selection.estimator_choice import DEFAULT, NAMING, PLAIN_CALL, Estimator
from jaxroy.models.parts.selection.first_stage import first_stage_f
from jaxroy.models.parts.selection.take_up import one_sided
from jaxroy.models.spec import Effect

OVERLAP, INSTRUMENTS, SELECTION = "Overlap", "Instruments", "Selection"
NO_WHOLE_LAW = f"not reported: this needs a likelihood, and the fit models only the means. Name one with {NAMING}"
NO_SWEEP = 'No Gibbs sweep is written for laws but the normal and t. Use method="auto".'
_WEAK = 10  # a first-stage F (Staiger and Stock, 1997)


def check_arms(treated: np.ndarray, name: str, things: str = "row", counts: RowCount | None = None) -> None:
    if treated.any() and not treated.all():
        return
    lost = ", ".join(f"{column}: {count:,}" for column, count in (counts.reasons if counts else {}).items())
    raise InputError(
        f"{'Every' if treated.any() else 'No'} {things} used is treated, according to {name}"
        f"{lost and f', once the rows with missing values are dropped ({lost})'}. An effect needs both treated and "
        f"untreated {things}s{lost and ', so those columns must be known in both arms'}."
    )


class Collapse(NamedTuple):
    """Ties in an outcome: a clause that names them (or nothing), and the nu up to which a scale vanishes."""

    clause: str
    nu: float


def ties_by_arm(y: np.ndarray, treated: np.ndarray, name: str) -> Collapse:
    by_arm = [find_ties(y[treated == arm], name, f"{side}treated rows") for arm, side in enumerate(("un", ""))]
    found = [ties for ties in (find_ties(y, name), *by_arm) if ties]
    share = max((ties.share for ties in found), default=0.0)
    return Collapse(found[0].clause if found else "", share / max(1 - share, 1e-12))


def allow_for_ties(ties: Collapse, named: Estimator, keep: bool, bracket: bool = False) -> tuple[Estimator, Finding]:
    """The estimator to fit, where the likelihood was named.

    Under t errors a scale collapses onto the commonest value. Under any joint law, the outcome's shape decides rho.
    """
    if not ties.clause:
        return named, Finding("Ties", "passed", "No value is shared by too many outcomes")
    if keep or ((fixed := check_nu(named.nu)) is not None and fixed > ties.nu):
        message = (
            f"{ties.clause}. Joint errors take it to be continuous, and its shape can then bias the effects badly, "
            f"with a narrow interval. {PLAIN_CALL}."
        )
        return named, Finding("Ties", "warning", "Many outcomes share a value", PLAIN_CALL, message)
    if bracket:
        raise InputError(f'{ties.clause}, and a bracket needs a continuous outcome. Use incomplete="progress".')
    message = (
        f"{ties.clause}, which breaks the Student-t likelihood. The model has the plain call's estimator, "
        'errors="semiparametric", which assumes only the means. ties="keep" would fit the t model regardless.'
    )
    return DEFAULT, Finding("Ties", "handled", "The likelihood gave way to a model of the means", warning=message)


def identification_findings(
    choice: Design,
    z: np.ndarray,
    basis: Basis,
    covariates: np.ndarray,
    treated: np.ndarray,
    confounding: bool,
    survey: Survey | None = None,
    likelihood: bool = True,
) -> tuple[str, list[Finding]]:
    """The one average that is identified if take-up is one-sided, and the findings on instruments and overlap."""
    if not confounding:
        return "", [overlap_finding(z, basis, choice.names, treated)] if likelihood else []
    strength = instrument_finding(z, covariates, treated, survey, likelihood)
    if found := one_sided_take_up(choice, covariates, treated, likelihood):
        return found[0], [strength, found[1]]
    return "", [strength, overlap_finding(z, basis, choice.names, treated, likelihood)]


def one_sided_take_up(
    choice: Design, covariates: np.ndarray, treated: np.ndarray, likelihood: bool
) -> tuple[str, Finding] | None:
    """If one value of a two-valued instrument all but decides the treatment: the average that is identified."""
    for name, column in zip(choice.names, choice.matrix.T, strict=True):
        high = column == column.max()
        if high.all() or (column[~high] != column.min()).any():
            continue
        offered = high if treated[high].mean() > treated[~high].mean() else ~high
        for average in one_sided(offered, treated, np.ones(len(treated)))[:1]:
            group = ~offered if average == "att" else offered
            if not _is_excluded(1.0 * group, covariates):
                continue
            if group.mean() < 0.2 and sum(_is_excluded(other, covariates) for other in choice.matrix.T) > 1:
                continue  # it is a rare level, beside other instruments
            who, arm = ("no", "treated") if average == "att" else ("every", "untreated")
            nearly = "almost " * bool(np.ptp(1 * treated[group]))
            result = f"Take-up is one-sided: {nearly}{who} unit with {name} = {column[group][0]:g} is treated"
            message = (
                f"{result}. That is an ordinary design, so keep the instrument. It identifies the effect on the {arm} "
                f"({average}); the likelihood extrapolates to the others, and the size of the instrument's coefficient "
                "comes from the prior."
            )
            return average, Finding(
                OVERLAP, "warning" if likelihood else "handled", result, f"Report {average}", message * likelihood
            )
    return None


def _is_excluded(column: np.ndarray, covariates: np.ndarray) -> bool:
    return least_squares(covariates, column)[1] > 1e-9 * (column @ column)


def extrapolated(effect: Effect, identified: str) -> Effect:
    """With a note, if take-up is one-sided and this is not the average that `one_sided_take_up` found identified."""
    stem, unseen = effect.name.partition("[")[0], "y1[d=0" if identified == "att" else "y0[d=1"
    known = stem in (identified, "late", "lqte", "prte", "policy_outcome", "policy_takeup", "y0", "y1")
    if not identified or (known and not effect.name.startswith(unseen)) or np.isnan(effect.draws).all():
        return effect
    note = f"extrapolated: take-up is one-sided, so the instrument identifies only {identified}"
    return dataclasses.replace(
        effect, note=note if effect.name.startswith("mte") else "; ".join(filter(None, [effect.note, note]))
    )


def arm_scales(squares: np.ndarray, df: np.ndarray) -> np.ndarray:
    """Each arm's residual SD; the pooled one where an arm has under two degrees of freedom."""
    pooled = squares.sum() / df.sum() if df.sum() >= 2 else 1.0
    return np.sqrt(np.where(df >= 2, squares / np.maximum(df, 1), pooled))


def refuse_exact_fit(
    scales: np.ndarray,
    least: float,
    subject: str = "The outcome formula fits",
    remedy: str = "varies in that arm and is not among its own terms",
) -> None:
    if scales.min() < least:
        arm = ("untreated ", "treated ")[int(scales.argmin())] * (len(scales) == 2)
        raise InputError(
            f"{subject} the {arm}rows exactly, which leaves no error to model. Check that the outcome {remedy}."
        )


def instrument_finding(
    z: np.ndarray, covariates: np.ndarray, treated: np.ndarray, survey: Survey | None = None, likelihood: bool = True
) -> Finding:
    """No instrument, or a weak one. `covariates` holds the outcome equations' columns; both sets are well scaled."""
    leans = "the assumed shape of the errors" if likelihood else "the probit's curvature"
    if (f := first_stage_f(z, covariates, treated, survey)) is None:
        message = (
            "The selection equation has no excluded instrument: each of its terms is also in the outcome equation. "
            f"Only {leans} then tells the effect from selection bias, which is fragile."
        )
        return Finding(INSTRUMENTS, "warning", "There is no instrument", "Add one to the selection formula", message)
    if np.isnan(f):
        return Finding(INSTRUMENTS, "unchecked", "There are too few clusters to test their strength")
    if f >= _WEAK:
        return Finding(INSTRUMENTS, "passed", f"The first-stage F is {f:,.1f}; exclusion is assumed", figures={"F": f})
    result = f"The excluded instruments are weak (first-stage F = {f:.1f}, below {_WEAK})"
    if likelihood:
        message, advice = f"{result}. The effects lean on {leans} and on the prior.", PLAIN_CALL
    else:
        advice = "Report the interval, and not the mean alone"
        message = (
            f"{result}. The data say little, so the intervals are wide, and extrapolated effects lean on the prior."
        )
    return Finding(INSTRUMENTS, "warning", result, advice, message, {"F": f})


def overlap_finding(
    z: np.ndarray,
    basis: Basis,
    names: Sequence[str],
    treated: np.ndarray,
    likelihood: bool = True,
    choice: str = "treatment",
) -> Finding:
    """Separation, naming its columns; or little overlap of the propensity scores. `z` is whitened, with `basis`."""
    coefficients, last_step = logit(z, treated, 0.0)
    if np.abs(z @ last_step).max() > 0.05:  # under separation Newton's method never slows down
        columns = z @ basis.inverse
        spread = columns.std(axis=0)
        varies = spread > 1e-9 * np.abs(columns).max(axis=0)
        yes, no, slack = columns[treated], columns[~treated], 1e-9 * spread
        alone = varies & ((yes.min(axis=0) >= no.max(axis=0) - slack) | (no.min(axis=0) >= yes.max(axis=0) - slack))
        pull = np.abs(basis.matrix @ last_step) * spread
        culprits = [names[i] for i in np.flatnonzero(alone if alone.any() else pull > 0.2 * pull.max()).tolist()]
        message = (
            f"The selection equation shows separation: {listing(culprits)} predicts {choice} perfectly for some or "
            "all of the sample. That coefficient's size comes from the prior, and those effects are extrapolated. "
            "Coarsen a covariate that does this, but keep an instrument."
        )
        return Finding(
            OVERLAP, "warning", f"A term decides {choice}", "Coarsen it, unless it is an instrument", message
        )
    score = expit(z @ coefficients)
    low, high = common_support(score, treated)
    outside = (
        np.mean((score < np.clip(low, 0.01, 0.05)) | (score > np.clip(high, 0.95, 0.99)))
        if np.ptp(score) > 1e-9
        else 0.0
    )
    if outside <= 0.3:
        return Finding(OVERLAP, "passed", "Both arms are seen at most propensity scores")
    if not likelihood:
        return Finding(OVERLAP, "handled", "The arms overlap little, and the extrapolated effects' intervals show it")
    message = (
        f"There is little overlap: {outside:.0%} of the sample has a propensity score at which the other arm is "
        "almost never seen. Average effects extrapolate to them through the model."
    )
    return Finding(OVERLAP, "warning", "The arms overlap little", "Prefer att, late and the supported mte", message)


def one_arm_findings(design: np.ndarray, names: Sequence[str], who: str, what: str = "the ATE") -> Iterator[Finding]:
    """Coefficients that the rows of one arm, given as `design`, cannot identify. `who` is, say, "treated"."""
    if lost := np.delete(names, independent_columns(design)).tolist():
        result = f"Among the {who}, {listing(lost)} does not vary apart from the other terms"
        message = f"{result}. That coefficient, and so {what}, rests on the prior."
        yield Finding(SELECTION, "warning", result, "Drop or coarsen it", message)


def edge_findings(name: str, closeness: np.ndarray) -> Iterator[Finding]:
    """`closeness` holds draws of a correlation as a share of the largest size that it can take."""
    if (share := np.mean(np.abs(closeness) > 0.95)) < 0.25:
        yield Finding(SELECTION, "passed", "No correlation is near its bound")
        return
    message = (
        f"{name} is piled near the edge of its range ({share:.0%} of the draws lie within 5% of it): the outcome all "
        "but determines selection. That often signals a misspecified error distribution: treat the effects with care."
    )
    yield Finding(SELECTION, "warning", "A correlation is near its bound", PLAIN_CALL, message)
