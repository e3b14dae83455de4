"""What the design-based estimator rests on: overlap, and the balance that weighting leaves between two groups."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy.special import expit

from jaxroy.data.errors import InputError
from jaxroy.data.formulas.design import Design
from jaxroy.data.survey import Survey
from jaxroy.models import charts
from jaxroy.models.charts import Chart, NothingToShow, Panel, Rule
from jaxroy.models.findings import Finding
from jaxroy.models.parts.data_checks import WIDTHS
from jaxroy.models.parts.design_based.doubly_robust import TwoGroups, controls
from jaxroy.models.parts.design_based.fit import DesignFit, fit_contrast
from jaxroy.models.parts.design_based.flexible import expand
from jaxroy.models.parts.selection.checks import OVERLAP
from jaxroy.models.parts.selection.covariate_columns import instrument_names, sort_columns
from jaxroy.models.parts.selection.equation import beyond_support, common_support
from jaxroy.models.parts.selection.policy import share_beyond_support
from jaxroy.models.parts.weights import weighted_mean
from jaxroy.models.spec import Effect

BALANCE = "Balance"
_UNBALANCED = 0.25  # a standardised difference (Imbens and Rubin, 2015)
_UNSUPPORTED = 0.2  # a share of the headline's population
_NOTABLE = 0.05  # a share of an average's weight outside the support
_MOST_SHOWN = 30


def design_findings(fit: DesignFit, designs: Sequence[Design]) -> Iterator[Finding]:
    yield Finding(WIDTHS, "handled", "They assume no variance or shape of the errors")
    if fit.control.degree:
        shape = "A curve" if fit.control.degree > 1 else "A line"
        yield Finding("Shape of the MTE", "handled", f"{shape} extrapolates to the effects that the design leaves open")
    if not isinstance(groups := fit.design, TwoGroups):
        return
    who = f"The two values of {fit.instruments[0]}" if fit.instruments else "The two arms"
    population = _population(fit.estimands[0], fit.control.recipe.form == "selected")
    outside = share_unsupported(groups, fit.survey.weights * np.isin(groups.group, population))
    if outside > _UNSUPPORTED:
        result = f"{who} overlap little"
        message = (
            f"{result}: {outside:.0%} of those whom the headline is about have covariates at which the other group is "
            "almost never seen. The regression extrapolates to them."
        )
        yield Finding(OVERLAP, "warning", result, "Restrict the sample to where both are seen", message)
    else:
        yield Finding(OVERLAP, "passed", f"{who} are seen at the covariates of most whom the headline is about")
    names = fit.control.recipe.columns.names
    if not names:
        return
    covariates = fit.control.recipe.columns.covariates([design.matrix for design in designs[:3]])
    after = _differences(groups, covariates, names, population)["after"].abs()
    noise = np.sqrt((1 / np.bincount(groups.group)).sum())
    result = f"After weighting, the largest standardised difference is {after.max():.2f}, in {after.idxmax()}"
    if after.max() <= max(_UNBALANCED, 2 * noise):
        yield Finding(BALANCE, "passed", result, figures={"largest": after.max()})
    else:
        message = f"{who} stay unlike. {result}. The regression makes up the rest: see jr.balance(fit)."
        yield Finding(BALANCE, "warning", result, "See jr.balance", message, {"largest": after.max()})


def share_unsupported(groups: TwoGroups, weights: np.ndarray) -> float:
    beyond = beyond_support(expit(groups.log_odds), groups.group == 1, groups.survey.weights)
    return float(np.average(beyond, weights=weights))


def with_support(
    fit: DesignFit, effect: Effect, rows: np.ndarray | None = None, choosers: np.ndarray | slice = slice(None)
) -> Effect:
    """An average over those rows gets the share of its weight beyond the support. `choosers` has one row a unit."""
    stem, control = effect.name.partition("[")[0], fit.control
    if stem not in ("ate", "att", "atu") or np.isnan(effect.draws).all():
        return effect
    weights = fit.weights_of(rows)
    if control.degree:
        score = control.scores
        low, high = common_support(score[choosers], fit.treated[choosers])
        start, end = {"ate": (0.0, np.ones(len(score))), "att": (0.0, score), "atu": (1.0, score)}[stem]
        share = share_beyond_support(start, end, (low, high), weights)
        where = f"both arms are seen only at scores {low:.2f} to {high:.2f}"
    else:
        assert isinstance(fit.design, TwoGroups)
        share = share_unsupported(fit.design, weights * {"att": fit.treated, "atu": ~fit.treated}.get(stem, 1))
        where = "the other arm is almost never seen at those covariates"
    note = f"{share:.0%} of its weight is extrapolated: {where}" * (share >= _NOTABLE)
    return dataclasses.replace(
        effect, note="; ".join(filter(None, [effect.note, note])), columns={"outside_support": share}
    )


def balance_table(
    designs: Sequence[Design],
    table: pd.DataFrame,
    treated: np.ndarray,
    survey: Survey,
    *,
    confounding: bool,
    flexible: bool,
    selected: bool = False,
) -> pd.DataFrame:
    """Between the values of a yes-or-no instrument; or else between the arms, given the covariates."""
    instruments = instrument_names(designs, table) if confounding else []
    columns = sort_columns(designs, instruments)
    if not columns.names:
        raise InputError("The model has no covariates, so there is nothing to balance.")
    binary = instruments if len(instruments) == 1 and table[instruments[0]].nunique() == 2 and not selected else []
    covariates = columns.covariates([design.matrix for design in designs[:3]])
    added = expand(covariates, treated[:, None], columns.lacking).at(covariates) if flexible else covariates[:, :0]
    given = controls(covariates, added, survey.weights)
    groups, estimands = fit_contrast(designs, table, treated, survey, binary, columns, given)
    assert isinstance(groups, TwoGroups)
    found = _differences(groups, covariates, columns.names, _population(estimands[0], selected))
    found.attrs["groups"] = binary[0] if binary else designs[2].equation.response_name
    return found


def balance_chart(table: pd.DataFrame) -> Chart:
    """From a `balance_table`."""
    if table.empty:
        raise NothingToShow("The model has no covariates, so there is nothing to balance.")
    shown = table.loc[table["before"].abs().nlargest(_MOST_SHOWN).index]
    layers = [
        charts.Intervals(list(shown.index), *[shown[when].to_numpy()] * 3, name=f"{when} weighting", tone=tone)
        for when, tone in (("before", charts.MUTED), ("after", charts.MAIN))
    ]
    which = "each covariate" if len(shown) == len(table) else f"the {len(shown)} covariates that differ most"
    return Chart(
        "Balance of the covariates",
        f"The difference in the mean of {which} between the two values of {table.attrs['groups']}, in pooled standard "
        "deviations, before and after weighting by the propensity score. The regression adjusts for what remains.",
        [Panel([Rule(x=0), *layers], "standardised difference")],
    )


def _population(headline: str, selected: bool) -> tuple[int, ...]:
    """The groups that the weights make the others stand for."""
    return (0, 1) if selected else {"att": (1,), "atu": (0,)}.get(headline, (0, 1))


def _differences(
    groups: TwoGroups, covariates: np.ndarray, names: Sequence[str], population: Sequence[int]
) -> pd.DataFrame:
    weights, shares = groups.survey.weights, np.bincount(groups.group, groups.survey.weights)
    own = [weights * (groups.group == group) for group in (0, 1)]
    means = [weighted_mean(covariates, each) for each in own]
    variances = [weighted_mean((covariates - mean) ** 2, each) for mean, each in zip(means, own, strict=True)]
    sd, gaps = np.sqrt(np.maximum(np.mean(variances, axis=0), 1e-12 * covariates.var(axis=0))), []
    for group in population:
        rows, odds, _ = groups.standing_in(group, weights)
        gaps.append((2 * group - 1) * (means[group] - weighted_mean(covariates[rows], odds)))
    after = np.average(gaps, axis=0, weights=shares[list(population)])
    columns = {"mean0": means[0], "mean1": means[1], "before": (means[1] - means[0]) / sd, "after": after / sd}
    return pd.DataFrame(columns, index=pd.Index(names, name="name"))
