"""The constructor of difference-in-differences: it checks the arguments, reads the panel and picks the estimator."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from jaxroy.data.errors import InputError, listing
from jaxroy.data.files.read import read_table
from jaxroy.data.formulas.formula import parse
from jaxroy.data.options import check_choice, check_count, check_flag, check_keys, check_name, check_nu
from jaxroy.data.survey import check_survey
from jaxroy.models.findings import announce
from jaxroy.models.spec import Kind, Model
from jaxroy.models.twfe.design.doses import read_dosed_sample, with_changes
from jaxroy.models.twfe.design.events import PRE, check_reference, check_window
from jaxroy.models.twfe.design.levels import check_absorb, refuse_slopes
from jaxroy.models.twfe.design.panel import Sample, read_sample
from jaxroy.models.twfe.design.request import PRIOR_KEYS, REGRESSIONS, Request, likelihood_arguments
from jaxroy.models.twfe.estimators.comparison_model import comparison_model
from jaxroy.models.twfe.estimators.model import regression_model
from jaxroy.models.twfe.format1 import from_format1
from jaxroy.models.twfe.results.effects import effects
from jaxroy.models.twfe.simulate import simulate
from jaxroy.runtime.threads import serial_blas

# By `effect`: from the usable rows and the request to the model, where no likelihood is named.
_COMPARISONS = ("doubly_robust", "synthetic")
ESTIMATORS: dict[str, Callable[[Sample, Request], Model]] = {
    **dict.fromkeys(("imputed", *REGRESSIONS), regression_model),
    **dict.fromkeys(_COMPARISONS, comparison_model),
}


@serial_blas()
def twfe(
    data: object,
    outcome: str,
    *,
    unit: str,
    time: str,
    treatment: str | None = None,
    cohort: str | None = None,
    dose: str | None = None,
    effect: str = "auto",
    controls: str = "not_yet",
    anticipation: int = 0,
    errors: str = "auto",
    scale: str | None = None,
    nu: float | str | None = None,
    fixed_effects: str = "joint",
    trends: bool = False,
    absorb: str | Sequence[str] | None = None,
    repeated: bool = False,
    family: str = "linear",
    offset: str | None = None,
    prior: str | Mapping[str, object] | None = None,
    reference: int | Sequence[int] | str | None = None,
    window: Sequence[int] | None = None,
    ties: str = "auto",
    encoding: str | None = None,
    weights: str | None = None,
    cluster: str | Sequence[str] | None = None,
    strata: str | None = None,
    robust: bool | None = None,
) -> Model:
    """Difference-in-differences: by default, imputation by least squares, with intervals clustered by unit.

    Args:
        data: A pandas or Polars data frame, or a file's path, with a row for each unit and period.
        outcome: A formula such as "y ~ x", or "y ~ 1". The fixed effects and the treatment are added to it. A
            covariate that never changes within a unit gets a coefficient in each period.
        unit: The column that names the units.
        time: The column of periods: numbers, dates or labels.
        treatment: A yes-or-no column that says whether the row is treated, or a comparison such as "I(dose > 0)".
        cohort: Or a column with each unit's first treated period: missing, 0, inf or a later date if there is none.
        dose: Or a treatment with several levels, which may rise and fall. A unit whose dose changes is compared with
            those that still have the same first dose.
        effect: "imputed" fits the untreated rows and predicts the others, so the effects may vary in any way. Or
            "static" for one effect, "dynamic" for one at each event time, or "saturated" for one for each cohort too.
            "doubly_robust" is Callaway and Sant'Anna's estimator. "synthetic" weights donors to match a few treated
            units. "auto" is "imputed", or "static" if a likelihood is named.
        controls: "not_yet" uses every untreated row, and "never" only the units that do not adopt.
        anticipation: The periods before adoption in which the outcome may already respond. They are no controls, and
            have effects of their own, which att leaves out.
        errors: "auto" assumes only the means. "ar1" or "independent" names Akiya's (2025) hierarchical model, as do
            scale, nu, ties="keep", fixed_effects="demeaned", prior="akiya" and a prior on its pools or errors.
        scale: In that model, "unit" (the default) for a scale of the errors for each unit, or "common".
        nu: Its errors' degrees of freedom: "estimate" (the default), a positive number, or inf for normal errors.
        fixed_effects: "joint" estimates them with the rest. "demeaned" is the biased recipe of Akiya's (2025) draft.
        trends: Whether each unit has a linear trend of its own.
        absorb: Further fixed effects: a column, columns crossed as in "region:year", or a list of those.
        repeated: Whether the data are repeated cross-sections, with any number of rows for a unit and period. A unit is
            then a group, such as a state, and the intervals are clustered by it unless errors is "independent".
        family: "linear", or "poisson" for counts and other outcomes that are never negative, whose effects are log
            ratios. Neither it nor `repeated` has a likelihood.
        offset: For "poisson", what is added to the log of the mean: a column, or an expression such as "log(pop)".
        prior: A table with any of beta, effect and width. For the hierarchical model also "wide" (no pooling),
            "akiya", or any of pooling, pool_sd, sigma, sigma_unit, ar, nu, alpha, lambda and trend.
        reference: The event time whose effect is zero, a list of them, or "pre" for all before adoption. The default
            is -1, or "pre" for imputation and with unit trends. Under imputation it leaves att as it is.
        window: A first and a last event time. Those beyond share the effect at the nearer end.
        ties: Where many outcomes or their changes are identical, "auto" gives the hierarchical model normal errors and
            a common scale, which estimate the effect on the mean. "keep" fits it as asked. Both warn.
        encoding: A text file's encoding, if it is not found by itself.
        weights: A column of sampling or population weights, on any scale. A row of weight zero is dropped.
        cluster: A column that names groups of units whose errors may be correlated, such as the states of counties.
            Columns may be crossed as in "a:b", and a list of two clusters both ways.
        strata: A column of the strata within which the clusters were sampled.
        robust: False gives intervals that take the rows as independent. The hierarchical model's are its posterior's,
            unless this is true or there are weights or clusters.
    """
    poisson = check_choice("family", family, ("linear", "poisson")) == "poisson"
    named = _likelihood_arguments(errors, scale, nu, ties, fixed_effects, prior)
    if check_choice("effect", effect, ("auto", *ESTIMATORS)) == "auto":
        effect = "doubly_robust" if dose is not None else "static" if named else "imputed"
    never, early = (
        check_choice("controls", controls, ("not_yet", "never")) == "never",
        check_count("anticipation", anticipation, 0, 1000),
    )
    likelihood = _takes_likelihood(named, effect, check_flag("repeated", repeated), poisson)
    if offset is not None and not poisson:
        raise InputError('offset needs family="poisson". In a linear model, subtract it from the outcome.')
    if effect == "static" and (reference is not None or window is not None):
        raise InputError('reference and window are about event time, so they need effect="dynamic" or "saturated".')

    options: dict[str, object] = {"outcome": outcome, "unit": unit, "time": time, "treatment": treatment}
    options |= {"cohort": cohort, "effect": effect, "errors": errors, "scale": scale, "nu": nu}
    options |= {"fixed_effects": fixed_effects, "trends": trends, "prior": prior, "reference": reference}
    options |= {"window": window, "ties": ties, "encoding": encoding, "absorb": absorb}
    options |= {"repeated": repeated, "family": family, "offset": offset}
    options |= {"dose": dose, "controls": controls, "anticipation": anticipation}
    _refuse_unused(options)
    options |= vars(sampling := check_survey(weights, cluster, robust, strata))
    usual = () if fixed_effects == "demeaned" else PRE if check_flag("trends", trends) else (-1 - early,)
    request = Request(
        equation=parse("outcome", f"{outcome} ~ 1" if isinstance(outcome, str) and "~" not in outcome else outcome),
        unit=check_name("unit", unit),
        time=check_name("time", time),
        treatment=check_name("dose", dose)
        if dose is not None
        else None
        if treatment is None
        else check_name("treatment", treatment),
        cohort=None if cohort is None else check_name("cohort", cohort),
        effect=effect,
        trends=trends,
        absorb=check_absorb(absorb),
        repeated=repeated,
        poisson=poisson,
        offset=None if offset is None else parse("offset", f"{check_name('offset', offset)} ~ 1"),
        reference=usual if reference is None else check_reference(reference, -early),
        window=check_window(window, -early),
        sampling=sampling,
        options=options,
        never=never,
        anticipation=early,
    )
    request = request if dose is None else with_changes(request, str(request.treatment))
    source = read_table(data, encoding=encoding)
    refuse_slopes(request.absorb, source.columns)
    sample = (read_dosed_sample if request.dose else read_sample)(source, request)
    if likelihood:
        from jaxroy.models.twfe.hierarchical.model import hierarchical_model  # which imports JAX

        model: Model = hierarchical_model(sample, request)
    else:
        model = ESTIMATORS[effect](sample, request)
    announce(model.findings)
    return replace(model, source=source if source.index.is_unique else source.iloc[model.info.positions])


def _likelihood_arguments(
    errors: str, scale: str | None, nu: float | str | None, ties: str, fixed_effects: str, prior: object
) -> dict[str, bool]:
    settings = {
        "errors": check_choice("errors", errors, ("auto", "ar1", "independent")) != "auto" and errors,
        "scale": scale is not None and check_choice("scale", scale, ("unit", "common")),
        "nu": nu is not None and (check_nu(nu, above=0.0) or "estimate"),
        "ties": check_choice("ties", ties, ("auto", "keep")) == "keep" and ties,
        "fixed_effects": check_choice("fixed_effects", fixed_effects, ("joint", "demeaned")) != "joint"
        and fixed_effects,
    }
    if isinstance(prior, str):
        check_choice("prior", prior.lower(), ("akiya", "wide", "flat"))
    elif prior is not None:
        check_keys("prior", prior, PRIOR_KEYS)
    return likelihood_arguments(settings, prior)


def _refuse_unused(options: Mapping[str, object]) -> None:
    effect, design = options["effect"], f'effect="{options["effect"]}"'
    unused: dict[str, object] = {}
    if effect in REGRESSIONS:
        unused = {'controls="never"': options["controls"] == "never", "anticipation": options["anticipation"]}
    if effect in _COMPARISONS:
        unused = {name: options[name] for name in ("trends", "absorb", "prior")}
        unused['family="poisson"'] = options["family"] == "poisson"
    if options["dose"] is not None:
        design, unused = "dose", unused | {name: options[name] for name in ("treatment", "cohort", "anticipation")}
        unused[f'effect="{effect}"'] = effect != "doubly_robust"
    if given := [name for name, value in unused.items() if value]:
        instead = ', or use effect="imputed"' * (design != "dose")
        raise InputError(
            f"{design} cannot take {listing(given)}. Leave {'it' if len(given) == 1 else 'them'} out{instead}."
        )


def _takes_likelihood(named: dict[str, bool], effect: str, repeated: bool, poisson: bool) -> bool:
    """A design that has one estimator takes the settings that state least squares, and refuses the others."""
    if effect in REGRESSIONS and not (repeated or poisson):
        return bool(named)
    if others := [argument for argument, plain in named.items() if not plain]:
        design = 'family="poisson"' if poisson else "repeated=True" if repeated else f'effect="{effect}"'
        instead = "" if repeated or poisson else ', or fit that model with effect="static", "dynamic" or "saturated"'
        raise InputError(
            f"{design} assumes only the means, so it cannot take {listing(others)}, which only the hierarchical "
            f"model's likelihood has. Leave {'it' if len(others) == 1 else 'them'} out{instead}."
        )
    return False


def _not_inherited(options: Mapping[str, object]) -> tuple[str, ...]:
    plain = options.get("errors") == "auto" or options.get("effect", "static") not in REGRESSIONS
    return ("effect", "errors", "scale", "nu") * plain


KIND = Kind(construct=twfe, simulate=simulate, effects=effects, from_format1=from_format1, not_inherited=_not_inherited)
