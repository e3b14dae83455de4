"""What can be wrong with a selection model's data, said before sampling; and with its correlations, after."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from jaxroy.data.errors import InputError, listing
from jaxroy.data.formulas.design import Design, independent_columns
from jaxroy.data.options import check_choice, check_nu
from jaxroy.data.outcomes import find_ties
from jaxroy.data.survey import Survey
from jaxroy.data.table import RowCount
from jaxroy.models.parts.first_stage import first_stage_f
from jaxroy.models.parts.linear import Basis, least_squares
from jaxroy.models.parts.selection import common_support, logit
from jaxroy.models.spec import Effect

NO_WHOLE_LAW = "not reported: this fit models only the means"
NO_SWEEP = 'No Gibbs sweep is written for errors="two-step", or laws but the normal and t. Use method="auto".'


def check_arms(treated: np.ndarray, name: str, things: str = "row", counts: RowCount | None = None) -> None:
    if treated.any() and not treated.all():
        return
    lost = ", ".join(f"{column}: {count:,}" for column, count in (counts.reasons if counts else {}).items())
    raise InputError(
        f"{'Every' if treated.any() else 'No'} {things} used is treated, according to {name}"
        f"{lost and f', once the rows with missing values are dropped ({lost})'}. An effect needs both treated and "
        f"untreated {things}s{lost and ', so those columns must be known in both arms'}."
    )


def check_errors(errors: object, nu: float | None, *others: str) -> str:
    """`nu` is as `check_nu` leaves it. `others` are the choices that only this family has."""
    errors = check_choice("errors", errors, ("joint", "two-step", *others))
    if errors != "joint" and nu not in (None, math.inf):
        raise InputError(f'errors="{errors}" has no degrees of freedom. Leave nu out, or use errors="joint".')
    return errors


class Collapse(NamedTuple):
    """Ties in an outcome: a clause that names them (or nothing), and the nu up to which a scale vanishes."""

    clause: str
    nu: float


def ties_by_arm(y: np.ndarray, treated: np.ndarray, name: str) -> Collapse:
    by_arm = [find_ties(y[treated == arm], name, f"{side}treated rows") for arm, side in enumerate(("un", ""))]
    found = [ties for ties in (find_ties(y, name), *by_arm) if ties]
    share = max((ties.share for ties in found), default=0.0)
    return Collapse(found[0].clause if found else "", share / max(1 - share, 1e-12))


def allow_for_ties(
    ties: Collapse, nu: float | str, keep: bool, notes: list[str], remedy: str = "two-step", bracket: bool = False
) -> tuple[str, float | str]:
    """The `errors` and `nu` to fit, where joint errors were asked for.

    Under t errors a scale collapses onto the commonest value. Under any joint law, the outcome's shape decides rho.
    """
    if not ties.clause:
        return "joint", nu
    if keep or ((fixed := check_nu(nu)) is not None and fixed > ties.nu):
        notes.append(
            f"{ties.clause}. Joint errors take it to be continuous, and its shape can then bias the effects badly, "
            f'with a narrow interval. Use errors="{remedy}" without nu, which assumes only its mean.'
        )
        return "joint", nu
    if bracket:
        raise InputError(f'{ties.clause}, and a bracket needs a continuous outcome. Use incomplete="progress".')
    notes.append(
        f'{ties.clause}, which breaks the Student-t likelihood. The model has errors="two-step": it assumes only the '
        'mean of the outcome, and gives no quantile effects. ties="keep" would fit the t model regardless.'
        + f' errors="{remedy}" also lets its variance differ between rows, and the MTE curve.'
        * (remedy != "two-step")
    )
    return "two-step", "estimate"


def identification_warnings(
    choice: Design,
    z: np.ndarray,
    basis: Basis,
    covariates: np.ndarray,
    treated: np.ndarray,
    confounding: bool,
    survey: Survey | None = None,
) -> tuple[str, list[str]]:
    """The one average that is identified if take-up is one-sided, and the warnings on instruments and overlap."""
    identified, one_sided = one_sided_take_up(choice, covariates, treated)
    notes = one_sided or overlap_warnings(z, basis, choice.names, treated)
    return (identified, instrument_warnings(z, covariates, treated, survey) + notes) if confounding else ("", notes)


def one_sided_take_up(choice: Design, covariates: np.ndarray, treated: np.ndarray) -> tuple[str, list[str]]:
    """If one value of a two-valued instrument decides the treatment: the average that is identified, and a warning."""
    for name, column in zip(choice.names, choice.matrix.T, strict=True):
        high = column == column.max()
        if high.all() or (column[~high] != column.min()).any():
            continue
        for group in (high, ~high):
            decided, free = treated[group], treated[~group]
            if decided.min() < decided.max() or free.min() == free.max() or len(decided) < max(10, 0.2 * len(group)):
                continue
            if least_squares(covariates, 1.0 * group)[1] > 1e-9 * len(group):  # it is excluded from the outcome
                who, arm, average = ("every", "untreated", "atu") if decided[0] else ("no", "treated", "att")
                return average, [
                    f"Take-up is one-sided: {who} unit with {name} = {column[group][0]:g} is treated. That is an "
                    f"ordinary design, so keep the instrument. It identifies the effect on the {arm} ({average}, or "
                    "late); the other effects are extrapolated, and the size of its coefficient comes from the prior."
                ]
    return "", []


def extrapolated(effect: Effect, identified: str) -> Effect:
    """With a note, if take-up is one-sided and this is not the average that `one_sided_take_up` found identified."""
    stem, unseen = effect.name.partition("[")[0], "y1[d=0" if identified == "att" else "y0[d=1"
    known = stem in (identified, "late", "prte", "policy_outcome", "policy_takeup", "y0", "y1")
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


def instrument_warnings(
    z: np.ndarray, covariates: np.ndarray, treated: np.ndarray, survey: Survey | None = None
) -> list[str]:
    """No instrument, or a weak one. `covariates` holds the outcome equations' columns; both sets are well scaled."""
    if (f := first_stage_f(z, covariates, treated, survey)) is None:
        return [
            "The selection equation has no excluded instrument: each of its terms is also in the outcome equation. "
            "Only the assumed shape of the errors then tells the effect from selection bias, which is fragile."
        ]
    if f < 10:
        return [
            f"The excluded instruments are weak (first-stage F = {f:.1f}, below 10). The effects lean on the assumed "
            "shape of the errors and on the prior."
        ]
    return []


def overlap_warnings(z: np.ndarray, basis: Basis, names: Sequence[str], treated: np.ndarray) -> list[str]:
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
        return [
            f"The selection equation shows separation: {listing(culprits)} predicts treatment perfectly for some or "
            "all of the sample. That coefficient's size comes from the prior, and those effects are extrapolated. "
            "Coarsen a covariate that does this, but keep an instrument."
        ]
    score = expit(z @ coefficients)
    low, high = common_support(score, treated)
    outside = np.mean((score < max(low, 0.01)) | (score > min(high, 0.99))) if np.ptp(score) > 1e-9 else 0.0
    if outside > 0.3:
        return [
            f"There is little overlap: {outside:.0%} of the sample has a propensity score at which the other arm is "
            "almost never seen. Average effects extrapolate to them through the model."
        ]
    return []


def one_arm_warnings(design: np.ndarray, names: Sequence[str], arm: int) -> list[str]:
    """Coefficients that the rows of one arm, given as `design`, cannot identify."""
    identified = independent_columns(design)
    lost = [name for position, name in enumerate(names) if position not in identified]
    if not lost:
        return []
    return [
        f"Among the {('untreated', 'treated')[arm]}, {listing(lost)} does not vary apart from the other terms. That "
        "arm's coefficient, and so the ATE, rests on the prior."
    ]


def edge_warnings(name: str, closeness: np.ndarray) -> list[str]:
    """`closeness` holds draws of a correlation as a share of the largest size that it can take."""
    share = np.mean(np.abs(closeness) > 0.95)
    if share < 0.25:
        return []
    return [
        f"{name} is piled near the edge of its range ({share:.0%} of the draws lie within 5% of it): the outcome all "
        "but determines selection. That often signals a misspecified error distribution: treat the effects with care."
    ]
