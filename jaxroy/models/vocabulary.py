"""What papers call the models' effects and parameters, and how they lay them out. Tables and charts read this.

A name that is not here is printed as it is, under its meaning in the model's `Description.terms`.
"""

import re
from collections.abc import Collection

ABBREVIATIONS = ("ate", "att", "atu", "late")  # which prose writes in capitals
PATH_CHARTS = ("event",)  # whose points lie along one axis, so that several fits can share a figure
HEADINGS = {  # of the groups of rows such as event[0], event[1], ...
    "event": "Periods since adoption",
    "group_event": "Periods since adoption, by group",
    "event_difference": "Difference between groups, by periods since adoption",
    "att_difference": "Difference in the ATT",
    "cohort": "By period of adoption",
    "period": "By calendar period",
    "mte": "Marginal effect, by propensity score",
    "qte": "Effect on a quantile",
    "lqte": "Effect on a quantile, among compliers",
    "y0": "Expected outcome if untreated",
    "y1": "Expected outcome if treated",
    "y": "Expected outcome, by alternative and choice",
    "base_heterogeneity": "Base heterogeneity",
    "marginal": "Average marginal effects",
    "participation": "Effects on the chance of taking part",
    "amount": "Effects on the amount, among participants",
    "marginal_two_part": "Average marginal effects, two-part model",
    "participation_two_part": "Effects on the chance of taking part, two-part model",
    "distance": "Distance to market",
    "ate": "ATE",
    "att": "ATT",
    "omega": "Selection terms, by degree",
}
LABELS = {  # of single rows
    "ar": "AR(1) coefficient",
    "breakdown": "Breakdown value of M",
    "breakdown_smoothness": "Breakdown value of smoothness",
    "att_per_dose": "ATT per unit of the dose",
    "transitional_heterogeneity": "Transitional heterogeneity",
    "prte": "PRTE",
    "selection_bias": "Selection bias",
    "pretrend": "Mean gap before adoption",
    "pretrend_slope": "Trend in that gap",
    **{f"{name}_percent": f"{name.upper()}, in percent" for name in ABBREVIATIONS},
}
# In the order of their columns: an equation's coefficients, its heading, and its other parameters by their row.
EQUATIONS: dict[str, tuple[str, dict[str, str]]] = {
    "gamma": ("Selection", {}),
    "beta": ("Outcome", {"sigma": "sigma", "rho": "rho"}),
    "beta0": ("Untreated", {name: f"{name}0" for name in ("sigma", "rho", "rho_level", "omega")}),
    "beta1": ("Treated", {name: f"{name}1" for name in ("sigma", "rho", "rho_level", "omega")}),
    "beta_aux": ("Auxiliary", {"sigma": "sigma_aux"}),
    "delta": ("Frontier", {}),
}
UNTABULATED = ("effect",)  # parameters that the effects already average, as an event study does its cells
DETAILED_DIMENSIONS = {"unit", "period", "unidentified_cell", "level"}  # in format 1, those of `Model.detail`
_SPLITTING = {"by", "violation", "smoothness", "balanced"}  # the options of `effects` that add averages with brackets
_NEVER_ZERO = re.compile(r"sigma\w*|nu|pool_sd|D|y[01]?|share_gaining")


def tabulated_groups(first: str, options: set[str]) -> list[str]:
    """The groups of effects that a table shows unasked, from the stem of the first and the effects' options."""
    split = ("ate", "att", "atu", "att_difference") * bool(options & _SPLITTING)
    groups = [first, "y1", "y0", "y", "base_heterogeneity", *split, "event"]
    return groups + ["ate"] * bool(first and "att" in groups)


def expected_grid(names: Collection[str]) -> tuple[list[str], dict[str, list[str]]]:
    """The columns of the table of expected outcomes, and by row the names of its entries. Empty if a fit has none."""
    if "y1[d=1]" in names:
        return ["If treated", "If untreated", "Effect"], {
            "Treated": ["y1[d=1]", "y0[d=1]", "att"],
            "Untreated": ["y1[d=0]", "y0[d=0]", "atu"],
            "Heterogeneity": ["base_heterogeneity[y1]", "base_heterogeneity[y0]", "transitional_heterogeneity"],
        }
    choices = [found[1] for name in names if (found := re.fullmatch(r"y\[(.*),d=\1]", name))]
    rows = {f"Chose {own}": [*(f"y[{other},d={own}]" for other in choices), f"att[{own}]"] for own in choices}
    return [*(f"If {choice}" for choice in choices), "Effect"], rows


def may_be_zero(stem: str) -> bool:
    """Whether zero is a hypothesis that a reader would test. For a scale or a level it is not."""
    return not _NEVER_ZERO.fullmatch(stem)


def without_arm(stem: str) -> str:
    """beta for beta0 and beta1."""
    return stem.rstrip("01")
