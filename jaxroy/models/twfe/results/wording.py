"""How the report and a table's foot word a fit."""

import numpy as np

from jaxroy.models.charts import Description
from jaxroy.models.spec import Draws
from jaxroy.models.twfe.design.levels import check_absorb
from jaxroy.models.twfe.results import pretrends
from jaxroy.models.twfe.results.info import TwfeModel

PRETRENDS_P = "Pre-trends, p"
TERMS = {
    "att": "the average effect over the treated rows",
    "att_per_dose": "the effect of one more unit of the dose, in that period and the later ones together",
    "att_difference": "one group's att less another's",
    "group_event": "the event study within one group",
    "event_difference": "one group's event study less another's",
    "breakdown_smoothness": "how large a change in the slope of the gap to parallel trends would overturn the sign",
    "anchored": "one cohort's effect at one event time, against the never treated alone",
    "event": "the effect this many periods after adoption; before it, the gap to parallel trends",
    "cohort": "the average effect on the units that adopted in this period",
    "period": "the average effect on the units that are treated in this period",
    "cell": "the effect on one cohort at one event time",
    "pretrend": "the mean gap to parallel trends before adoption",
    "pretrend_slope": "how much that gap grew in each period before adoption",
    "breakdown": "how many times the largest earlier change in the gap to parallel trends would overturn the sign",
    "unit": "one unit's average effect over its treated rows",
    "lead": "one cohort's gap to parallel trends at one time before adoption, measured from the last such time",
    PRETRENDS_P: "the joint test that every lead is zero: the chance of one as far out as the furthest, if they are",
    "beta": "coefficients of the covariates",
    "effect": "coefficients of the treatment",
    "pooling": "whether effects before and after adoption are pooled separately, together or not at all",
    "pool_mean": "the mean towards which the effects are pooled",
    "pool_sd": "how much the effects vary about that mean",
    "sigma": "the scale of the errors' innovations",
    "sigma0": "the typical scale of the units' errors",
    "sigma_unit": "each unit's own scale",
    "ar": "the correlation of a unit's errors in consecutive periods",
    "nu": "the errors' degrees of freedom",
    "alpha": "the units' fixed effects",
    "lambda": "the periods' fixed effects",
    "absorbed": "the further fixed effects, and the periods'",
    "trend": "the units' own trends",
}
DESIGNS = {
    "static": "one treatment effect",
    "dynamic": "a treatment effect for each time since adoption",
    "saturated": "a treatment effect for each cohort and time since adoption",
}


def describe(model: TwfeModel) -> Description:
    options, estimator, poisson = model.options, model.info.estimator, model.options.get("family") == "poisson"
    offset = f"the offset {options['offset']}, " if options.get("offset") else ""
    fixed = (
        f"has {offset}{'unit trends, ' * options['trends']}fixed effects by {' and by '.join(_fixed_effects(model))}"
    )
    if options["fixed_effects"] == "demeaned":
        fixed = f"is demeaned by {options['unit']} and then by {options['time']}"
    name, dose = model.info.design.equation.response_name, options.get("dose")
    what = f"one more unit of {dose}" if dose else options["treatment"] or "treatment"
    others = "untreated units" if estimator.parallel else "their mix of donors"
    return Description(
        estimator.title + ", Poisson" * poisson + ", repeated cross-sections" * bool(options.get("repeated")),
        f"The average effect of {what} on the treated units' {name}" + " (a log ratio)" * poisson,
        f"The {'log of the mean ' * poisson}outcome {fixed}, and {estimator.assumes}. Without treatment, treated units "
        f"and {others} are assumed to have moved in {'proportion' if poisson else 'parallel'}.",
        TERMS,
    )


def facts(model: TwfeModel, draws: Draws) -> dict[str, str]:
    info = model.info
    (periods, units), treated = info.panel.shape, len(np.unique(info.panel.units.codes[info.panel.adoption.treated]))
    found = {"Design": info.estimator.method, "Fixed effects": ", ".join(_fixed_effects(model))}
    found |= {"Unit trends": "yes"} if model.options["trends"] else {}
    found |= {"Controls": "never treated"} if model.options.get("controls") == "never" else {}
    found |= {"Periods of anticipation": str(early)} if (early := info.panel.adoption.anticipation) else {}
    if info.events.labels and (p := pretrends.joint_p(model, info.estimator.views(model, draws, None))) is not None:
        found[PRETRENDS_P] = pretrends.written(p, len(draws["effect"]))
    sizes = {"Never-treated units": units - treated - info.later}
    sizes |= {"Later adopters, as controls": info.later} if info.later else {}
    return found | {
        name: f"{size:,}" for name, size in (sizes | {"Treated units": treated, "Periods": periods}).items()
    }


def _fixed_effects(model: TwfeModel) -> list[str]:
    absorbed = (":".join(term) for term in check_absorb(model.options.get("absorb")))
    return list(dict.fromkeys([model.options["unit"], model.options["time"], *absorbed]))
