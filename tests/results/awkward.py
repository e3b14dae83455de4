"""Fits that test the output rather than the sampler, made from another fit's draws so that nothing is sampled."""

import dataclasses
import math

import jaxroy as jr
from jaxroy.models.findings import noted

OUTCOME, MARKUP, JAPANESE = "pay_$_in_$", "<b id=x>R&D|5%#~^", "年齢"


def on_other_data(fit, table, outcome="y ~ x1 + x2", selection="d ~ x1 + x2 + z", **options):
    return dataclasses.replace(fit, model=jr.roy(table, outcome, selection, nu=math.inf, **options))


def relabelled(fit, table):
    """With names that mean something to HTML, LaTeX, Markdown and Matplotlib."""
    table = table.rename(columns={"y": OUTCOME, "x1": MARKUP, "x2": JAPANESE})
    terms = f"`{MARKUP}` + {JAPANESE}"
    fit = on_other_data(fit, table, f"`{OUTCOME}` ~ {terms}", f"d ~ {terms} + z")
    return dataclasses.replace(fit, findings=tuple(noted(["<script>document.title = 'ran'</script> is a label."])))


def cut_short(fit, chains, draws):
    return dataclasses.replace(
        fit,
        draws={name: value[:chains, :draws] for name, value in fit.draws.items()},
        stats={name: value[:chains, :draws] for name, value in fit.stats.items()},
        settings=fit.settings | {"chains": chains, "draws": draws},
        converged=False,
    )
