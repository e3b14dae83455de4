"""What the Tobit model shows in plots, and how the report words it."""

import numpy as np

from jaxroy.models import charts
from jaxroy.models.charts import Chart, Description, NothingToShow, Panel, Rule
from jaxroy.models.parts.figures import Posterior, by_weight, evenly, percent, ribbon, spread, stack, thin
from jaxroy.models.parts.participation.covariates import Move, Terms
from jaxroy.models.parts.participation.distances import distance_chart, groups_by_shortfall
from jaxroy.models.parts.participation.figures import MOST_TERMS, first_terms, participation_panel
from jaxroy.models.parts.weights import equal_groups
from jaxroy.models.spec import Draws
from jaxroy.models.tobit import effects, latent
from jaxroy.models.tobit.coordinates import user_parameters
from jaxroy.models.tobit.parameters import ERRORS, TobitModel
from jaxroy.models.tobit.predict import outcome_law
from jaxroy.models.tobit.two_part import two_part_effects, two_part_of

_MOST_ROWS, _DRAWS = 1000, 500
_FEWEST_UNITS = 5  # beyond each end of the curve of unit effects, so that it shows no one unit's

TERMS = {
    "marginal": "the average change in the recorded outcome for one more unit of this term",
    "participation": "the average change in the probability of being uncensored for one more unit of this term",
    "at_upper": "the average change in the probability of being at the upper limit for one more unit of this term",
    "marginal_two_part": "the same as marginal, if whether and how much have an equation each",
    "participation_two_part": "the same as participation, from a probit alone",
    "distance": "the change in this quantity that would bring the average censored row up to its lower limit",
    "unit_effect": "this unit's effect",
    "beta": "coefficients of the latent outcome",
    "sigma": "the SD of the latent outcome's error; as a prior, the errors' covariance matrix",
    "threshold": "the value below which the outcome is censored",
    "beta_aux": "coefficients of the auxiliary outcome",
    "sigma_aux": "the SD of the auxiliary outcome's error",
    "rho": "the correlation of the two errors",
    "delta": "coefficients of the unit effects' mean before it is truncated at zero",
    "omega": "the SD of the unit effects, before any truncation",
}


def describe(model: TobitModel) -> Description:
    (outcome, *others), limits, rows = model.info.responses, model.info.limits, model.data.rows
    lower = limits.threshold if limits.by_threshold else limits.lower
    sides = [f"exceeds {'an estimated threshold' if lower is None else _named(lower)}"] * limits.from_below
    sides += [] if limits.upper is None else [f"is below {_named(limits.upper)}"]
    capped = f", {rows.above.sum():,} of them from above" if len(sides) > 1 else ""
    text = (
        f"{outcome} is seen only when its latent value, which is normal, {' and '.join(sides)}; "
        f"{model.data.layout.censored:,} of the {model.rows.used:,} rows are censored{capped}."
    )
    if others:
        text += f" {others[0]} is always seen, and its error is correlated with that of {outcome}."
    if model.info.units is not None:
        kind = "an effect that is never positive" if model.data.frontier else "a normal random effect"
        text += f" Each {model.options['unit']} has {kind} on {[outcome, *others][-1]}."
    term = next(iter(effects.leading_terms(model, 1)[0]))
    return Description("Tobit model", f"The average marginal effect (a slope) of {term} on {outcome}", text, TERMS)


def _named(limit: float | str) -> str:
    return limit if isinstance(limit, str) else f"{limit:g}"


def facts(model: TobitModel, draws: Draws) -> dict[str, str]:
    units = {} if model.info.units is None else {"Units": f"{len(model.info.units.labels):,}"}
    above = {} if model.info.limits.upper is None else {"Censored from above": f"{model.data.rows.above.sum():,}"}
    return units | {"Censored": f"{model.data.layout.censored:,}"} | above


def distances(posterior: Posterior, *, terms: Terms = None) -> Chart:
    model, draws = posterior.model, thin(posterior.draws, 2 * _DRAWS)
    censored = np.flatnonzero(model.data.rows.below)
    if not len(censored):
        raise NothingToShow("No row of this fit is censored from below, so there is no distance to market.")
    weights, index = model.survey.weights, model.info.designs["beta"].matrix @ draws["beta"].mean(axis=0)
    groups = groups_by_shortfall(censored, model.info.ends[:, 0] - index, weights)
    shortfalls = effects.mean_shortfalls(model, draws, groups, posterior.rng)
    return distance_chart(shortfalls, groups, draws["beta"], effects.chosen_moves(model, terms), posterior)


def marginal(posterior: Posterior, *, terms: Terms = None) -> Chart:
    model, draws = posterior.model, thin(posterior.draws, _DRAWS)
    (chosen, rest), places = _terms(model, terms), evenly(len(model.table), 4 * _MOST_ROWS)
    found = {"Tobit": list(effects.marginal_effects(model, draws, chosen, places))}
    if rival := two_part_of(model, np.arange(len(model.table))):
        found["two-part"] = list(two_part_effects(model, rival, rival.draw(_DRAWS, posterior.rng), chosen, places))
    sds, panels = np.array([move.sd for move in chosen.values()]), []
    for k, label in enumerate((f"change in {next(iter(model.info.responses))}", "change in P(uncensored)")):
        layers: list[charts.Layer] = [Rule(x=0)]
        for tone, (name, slopes) in zip((charts.MAIN, charts.TREATED), found.items(), strict=False):
            if name == "Tobit" or k == 0 or model.info.limits.upper is None:  # otherwise the two chances differ
                values = stack(slopes[k * len(chosen) : (k + 1) * len(chosen)])[1] * sds
                named = name if rival else ""
                layers.append(charts.Intervals(list(chosen), *spread(values, posterior.level), name=named, tone=tone))
        panels.append(Panel(layers, label))
    beside = " The two-part model lets whether and how much have an equation each." * bool(rival)
    return Chart(
        "Marginal effects",
        "Each term's average marginal effect on the recorded outcome and on the probability of being uncensored, times "
        f"the term's SD so that they can be compared: medians and {percent(posterior.level)} intervals.{beside}{rest}",
        panels,
    )


def participation(posterior: Posterior) -> Chart:
    model, p = posterior.model, user_parameters(posterior.model, thin(posterior.draws, _DRAWS))
    x, seen = model.info.designs["beta"].matrix, ~model.data.rows.censored
    if seen.all():
        raise NothingToShow("No row of this fit is censored, so every row takes part.")
    weights, count = model.survey.weights, int(np.clip(len(x) // 20, 1, 10))
    groups = [rows for rows in equal_groups(x @ p.beta.mean(axis=0), weights, count) if len(rows)]
    chosen = (rows[by_weight(weights[rows], _MOST_ROWS // 5)] for rows in groups)
    laws = ((outcome_law(p, model.info.ends[rows], model.info.floor), p.beta @ x[rows].T) for rows in chosen)
    fitted = np.column_stack([law.expected(mean, p.latent_sd[:, None], ERRORS)[1].mean(axis=1) for law, mean in laws])
    return Chart(
        "Participation",
        f"The share of rows that are uncensored, in {len(groups)} equal groups by their fitted latent outcome, against "
        f"the model's {percent(posterior.level)} predictive intervals for independent rows. A Tobit makes one "
        "equation decide both whether and how much; shares far outside the bars speak against that.",
        [participation_panel(fitted, seen, groups, posterior, "share uncensored")],
    )


def unit_effects(posterior: Posterior) -> Chart:
    model = posterior.model
    if model.info.units is None:
        raise NothingToShow("This fit has no unit effects.")
    total, draws = len(model.info.units.labels), thin(posterior.draws, _DRAWS)
    if total < 3 * _FEWEST_UNITS:
        raise NothingToShow(
            "There are too few units for a curve. For each one, use jr.effects(fit, unit_effects=True)."
        )
    shown, repeats = np.unique(by_weight(np.asarray(model.data.weights), _MOST_ROWS), return_counts=True)
    values = np.hstack([block.effects for block in latent.blocks(model, draws, posterior.rng, shown)])
    end = max(0.05, _FEWEST_UNITS / total)
    levels = np.linspace(end, 1 - end, 19)
    layer = ribbon(100 * levels, np.quantile(np.repeat(values, repeats, axis=1), levels, axis=1).T, posterior.level)
    return Chart(
        "Unit effects",
        f"The quantiles of the {total:,} units' effects, with {percent(posterior.level)} intervals."
        + " Zero is the frontier." * model.data.frontier,
        [Panel([Rule(y=0), layer], "% of units", f"effect on {list(model.info.responses)[-1]}", xlim=(0, 100))],
    )


def _terms(model: TobitModel, terms: Terms) -> tuple[dict[str, Move], str]:
    """The terms that fit in a chart, and a sentence on any others."""
    if terms is None:
        return first_terms(*effects.leading_terms(model, MOST_TERMS))
    chosen = effects.chosen_moves(model, terms)
    return first_terms(chosen, len(chosen))


FIGURES = {chart.__name__: chart for chart in (marginal, distances, participation, unit_effects)}
