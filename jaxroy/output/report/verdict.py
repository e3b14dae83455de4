"""The report's verdict: each assumption that was checked, the result, and what to run next.

It is read from the fit's warnings and spreads, which are saved, so a loaded fit has the verdict that it had.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Literal, NamedTuple

from jaxroy.inference.fit import Fit
from jaxroy.inference.names import spoken
from jaxroy.models.parts.instrument import remedy
from jaxroy.models.spec import Lacks, Model
from jaxroy.models.wording import beside_2sls, count


class Finding(NamedTuple):
    assumption: str
    state: Literal["passed", "handled", "unchecked", "warning", "failed"]
    result: str
    advice: str = ""


_IMPUTE = 'Refit with effect="imputed"'
# By assumption, gravest first: a phrase of a warning, and the state, result and advice that it stands for.
# A result is a sentence that stands alone, since the report's headline and a table's notes quote it.
# {means} is the option under which the family models the mean alone.
_MEANINGS: dict[str, tuple[tuple[str, ...], ...]] = {
    "Convergence": (
        ("did not converge", "failed", "The chains did not converge", "Raise draws or thin"),
        ("intervals are rough", "warning", "There are too few effective draws", "Raise draws or thin"),
        ("trajectories diverged|of its proposals", "warning", "The sampler struggled", "Compare with another method"),
    ),
    "One mode": (
        ("crosses between modes rarely", "warning", "The modes may be misweighed", 'Sample with method="auto"'),
        (r"posterior has \d+ modes", "warning", "The posterior has several modes", "Report fit.modes beside the mean"),
    ),
    "Interval widths": (
        ("probably too narrow", "warning", "The intervals may be too narrow{spreads}", "Use robust=True or cluster="),
        ("probably too wide", "warning", "The intervals may be too wide{spreads}", "Refit with robust=True"),
        ("With robust=False", "warning", "The intervals ignore the survey's design", "Leave robust out"),
    ),
    "Clusters": (
        ("Neighbouring values of", "warning", "Neighbouring units share shocks", "Refit with cluster="),
        (
            "take the rows as independent",
            "warning",
            "No shock to a whole group is allowed for",
            "Add groups or periods",
        ),
        ("errors come in groups", "warning", "Rows that share the instrument share shocks", "Refit with cluster="),
        ("One cluster dominates", "warning", "One cluster dominates", "Refit without it, and compare"),
        (
            "[Ff]ew clusters|Few units|clusters? (is|are) treated|treated clusters?",
            "warning",
            "There are few clusters",
            "Take coverage as approximate",
        ),
    ),
    "Weights": (("weights in .* are extreme", "warning", "A few weights are very heavy", "Trim them, and compare"),),
    "Predictive check": (("fails the predictive check", "warning", "The model misses the data's shape", "{shape}"),),
    "Ties": (
        ("scale has collapsed", "failed", "The errors' scale has collapsed", "Refit with {means}"),
        ("{ties}.*[Tt]he model has", "handled", "The model was changed to allow for them", ""),
        ("{ties}|which are taken as exact", "warning", "Many outcomes share a value", "Follow the warning below"),
    ),
    "Outcome": (
        ("is predicted perfectly", "warning", "A term decides the outcome", "Coarsen it"),
        ("varies no more than a Poisson", "warning", "The counts are not overdispersed", "Compare with {means}"),
    ),
    "Tails": (
        ("nu is near", "warning", "The tails are too heavy for a mean effect", "Refit with {means}"),
        ("errors are skewed.*the model has", "handled", "The errors are skewed, so their mean is modelled", ""),
        ("errors are skewed", "warning", "The errors are skewed", "Refit with {means}"),
        ("dwarfs the rest", "warning", "A value dwarfs the rest", "Check the rows named below"),
    ),
    "Instruments": (
        ("no excluded instrument", "warning", "There is no instrument", "Add one to the selection formula"),
        (
            "instruments are weak",
            "warning",
            "The instruments are weak",
            "Compare with {means}",
        ),
    ),
    "Selection on the level": (
        (
            "select on their lasting level",
            "warning",
            "Units seem to select on their lasting level",
            'Refit with confounding="both"',
        ),
        ("levels may not follow", "warning", "The levels may not follow the assumed law", "Refit with {means}"),
    ),
    "Against 2SLS": (
        ("disagrees with its instrument", "failed", "The model disagrees with its instrument: {iv}", "{fewer}"),
        ("narrower than the instrument", "warning", "The interval is narrower than 2SLS allows: {iv}", "{fewer}"),
    ),
    "Shape of the MTE": (("MTE may be curved", "warning", "The MTE may be curved", "Refit with {means}"),),
    "Overlap": (
        ("Take-up is one-sided", "warning", "Take-up is one-sided", "Report late"),
        ("equation shows separation", "warning", "A term decides treatment", "Coarsen it, unless it is an instrument"),
        ("little overlap", "warning", "The arms overlap little", "Prefer att, late and the supported mte"),
    ),
    "Selection": (
        ("piled near the edge", "warning", "A correlation is near its bound", "Compare with {means}"),
        ("bracket likelihood rewards", "warning", "Brackets overstate the effect", 'Refit with incomplete="progress"'),
        ("No treated unit is complete", "warning", "No treatment is complete", "Compare other priors on progress"),
        ("does not vary apart from", "warning", "A term does not vary in one arm", "Give that arm its own formula"),
    ),
    "Design": (
        ("recipe of Akiya", "warning", "Demeaning biases the effect towards zero", "Leave fixed_effects out"),
        ("Adoption is staggered", "warning", "Staggered adoption can bias this design", "Follow the warning below"),
    ),
    "Imputation": (
        ("disagrees with imputation", "warning", "The effect disagrees with imputation", _IMPUTE),
        ("not be checked against imputation", "unchecked", "No treated row can be imputed", ""),
    ),
    "Persistence": (("AR coefficient near 1", "warning", "The answer rests on an AR coefficient near 1", _IMPUTE),),
    "Zeros": (
        ("leaving out a cell of zeros", "warning", "Treated cells of zeros are left out", _IMPUTE),
        ("is always zero|separated rows", "handled", "Rows that show no ratio were dropped", ""),
    ),
    "Pre-trends": (("already drifting", "warning", "The treated were already drifting", "Compare with trends=True"),),
}
_TIES = "(has (many )?ties|is a yes-or-no outcome|is discrete, with|With such ties)"


def verdict(fit: Fit, warnings: Sequence[str], effects: Iterable[str]) -> list[Finding]:
    """`effects` are the names in the fit's table."""
    means = 'nu=inf, scale="common"' if fit.model.kind == "twfe" else remedy(fit.model)
    shape = f"Compare with {means}" if "ties" in fit.model.options else "Transform the outcome, and compare"
    words = {"spreads": f". {_spreads(fit)}".rstrip(". "), "means": means, "shape": shape}
    fewer = "Add squares and interactions to the outcome" if fit.model.means_only else f"Refit with {means}"
    words["fewer"] = fewer if fit.model.options.get("confounding") else "Refit with confounding=True"
    words["iv"] = beside_2sls(fit.iv) if fit.iv else ""
    findings = {finding.assumption: finding for finding in _without_warnings(fit, effects)}
    for assumption, meanings in _MEANINGS.items():
        for phrase, *parts in reversed(meanings):
            if any(re.search(phrase.format(ties=_TIES), warning) for warning in warnings):
                findings[assumption] = Finding._make([assumption, *(part.format(**words) for part in parts)])
    return [findings[assumption] for assumption in _MEANINGS if assumption in findings]


def doubts(findings: Iterable[Finding]) -> list[str]:
    """A clause for each check that did not pass, gravest first."""
    troubled = sorted((f for f in findings if f.state in ("failed", "warning")), key=lambda f: f.state != "failed")
    return [finding.result[0].lower() + re.split("[.:] ", finding.result[1:])[0] for finding in troubled]


def _without_warnings(fit: Fit, effects: Iterable[str]) -> Iterator[Finding]:
    """The checks that apply to the fit, as they stand if none of its warnings is about them."""
    model = fit.model
    if fit.converged:
        yield Finding("Convergence", "passed", "R-hat at most 1.01, and 400 or more effective draws")
    else:
        yield Finding._make(["Convergence", *_MEANINGS["Convergence"][0][1:]])
    if fit.modes:
        yield Finding("One mode", "passed", "No other with 1% of the mass was found")
    if model.options.get("errors") == "semiparametric":
        yield Finding("Interval widths", "handled", "A Bayesian bootstrap's, which assumes no variance or shape")
    elif model.survey.robust:
        yield Finding("Interval widths", "handled", f"Adjusted to the sandwich. {_spreads(fit)}".rstrip(". "))
    elif any(spread.ratio > 1.25 for spread in fit.spreads.values()):
        yield Finding("Interval widths", "unchecked", f"Too noisy to tell. {_spreads(fit)}", "Compare with robust=True")
    elif fit.spreads:
        yield Finding("Interval widths", "passed", _spreads(fit))
    yield from _of_the_survey(model)
    if not model.means_only and not isinstance(model.results.replicate, Lacks):
        yield Finding("Predictive check", "passed", "Replicates look like the data")
    linear = model.options.get("family", "linear") == "linear"
    if linear and not model.means_only and ("ties" in model.options or model.kind == "tobit"):
        yield Finding("Ties", "passed", "No value is shared by too many outcomes")
    if "nu" in model.dims:
        yield Finding("Tails", "passed", "The errors have a variance")
    if "selection" in model.options:
        if model.options.get("confounding"):
            yield Finding("Instruments", "passed", "First-stage F of 10 or more; exclusion is assumed")
        yield Finding("Overlap", "passed", "Both arms are seen at most propensity scores")
    if "rho_level0" in model.dims:
        yield Finding("Selection on the level", "handled", "The random intercept may be correlated with the choice")
    elif model.kind == "panel_roy" and "D" in model.dims:
        yield Finding("Selection on the level", "unchecked", "It is assumed away", 'Compare with confounding="both"')
    if model.kind == "twfe" and fit.spreads and model.options["effect"] != "imputed" and "sigma" in model.prior:
        if "alpha" in model.dims:
            yield Finding("Imputation", "passed", "Least squares on the untreated rows gives a like effect")
        if "ar" in model.dims:
            yield Finding("Persistence", "passed", "The AR coefficient is at most 0.9")
    if fit.iv:
        yield Finding("Against 2SLS", "passed", beside_2sls(fit.iv))
        if model.options.get("confounding") and model.options["errors"] != "semiparametric":
            yield Finding("Shape of the MTE", "passed", "No sign of a curve that the model lacks")
    if any(name.startswith("pretrend") for name in effects):
        yield Finding("Pre-trends", "passed", "No clear drift before adoption")
    elif model.kind == "twfe":
        advice = 'Refit with effect="imputed"' * (model.options["effect"] == "static")
        yield Finding("Pre-trends", "unchecked", "This fit has no test of them", advice)


def _of_the_survey(model: Model) -> Iterator[Finding]:
    survey = model.survey
    if survey.robust and survey.cluster_column:
        many, largest = count(len(survey.shares), "cluster"), survey.shares.max()
        yield Finding("Clusters", "handled", f"{many} of {survey.cluster_column}; the largest holds {largest:.1%}")
    elif survey.robust and model.kind == "twfe" and "sigma" not in model.prior:  # a model of the mean alone
        yield Finding("Clusters", "handled", f"By {model.options['unit']}", "Give cluster= if those come in groups")
    else:
        advice = "Refit with cluster= if the sample came in groups, such as villages or states"
        yield from [Finding("Clusters", "unchecked", "None is allowed for", advice)] * ("cluster" in model.options)
    if survey.weight_column:
        size = len(survey.weights) / (survey.weights**2).mean()
        yield Finding("Weights", "handled", f"By {survey.weight_column}; the rows count for about {size:,.0f}")


def _spreads(fit: Fit) -> str:
    each = ", ".join(f"{spread.ratio:.2f} for {spoken(name)}" for name, spread in fit.spreads.items())
    return each and f"Sandwich SD over the model's: {each}"
