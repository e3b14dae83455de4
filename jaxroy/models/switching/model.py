"""From a constructor's checked table and designs to a `Model`; and the functions that its families share."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxroy.data.errors import InputError
from jaxroy.data.formulas.design import Design
from jaxroy.data.options import check_nu
from jaxroy.data.survey import Survey
from jaxroy.data.table import RowCount
from jaxroy.models.density import Density
from jaxroy.models.findings import noted
from jaxroy.models.parts.errors import choose_errors
from jaxroy.models.parts.linear import least_squares, spans_constant, whiten
from jaxroy.models.parts.outcomes import OUTCOMES
from jaxroy.models.parts.outcomes.law import OutcomeLaw
from jaxroy.models.parts.outcomes.two_step import TwoStep
from jaxroy.models.parts.selection import expected_shock, index_stretch, probit_start
from jaxroy.models.parts.transforms import TailIndex
from jaxroy.models.spec import Family, Lacks, Model, Results, old
from jaxroy.models.switching import coordinates, equations, figures, predict, samplers, tuned
from jaxroy.models.switching.padding import pad
from jaxroy.models.switching.parameters import Data, Estimates, Form, Info, Rows, SwitchingModel, in_blocks, suffixes
from jaxroy.models.switching.prior import build_prior, draw_prior

NO_SWEEP = 'No Gibbs sweep is written for heckman, common=True, probit or Poisson. Use method="auto" or "nuts".'

SHARED = Family(
    density=Density(
        coordinates.unpack, coordinates.log_jacobian, equations.log_prior, tuned.terms, tuned.log_likelihood
    ),
    constrain=coordinates.constrain,
    unconstrain=coordinates.unconstrain,
    problem=samplers.problem,
    pad=pad,
    gibbs=Lacks("Gibbs sweep", NO_SWEEP),
    draw_prior=draw_prior,
)
RESULTS = Results(
    observed=predict.observed,
    replicate=predict.replicate,
    facts=figures.facts,
    checks=(old(samplers.check),),
)


class Sample(NamedTuple):
    """What a constructor has read. Each array has a row for each of the table's."""

    source: pd.DataFrame
    table: pd.DataFrame
    counts: RowCount
    survey: Survey
    designs: tuple[Design, Design, Design]  # of arm 0, arm 1 and selection. A row that shows no outcome may be NaN
    y: np.ndarray  # NaN where it is not seen
    treated: np.ndarray
    identified: str = ""


def build(
    kind: str, results: Results, form: Form, sample: Sample, options: Mapping[str, Any], notes: list[str]
) -> SwitchingModel:
    """`options` are the constructor's, with `family`, `errors` and `nu` as it has settled them."""
    outcome = OUTCOMES[options["family"]] if options["errors"] == "joint" else TwoStep()
    ends, confounding, choice = suffixes(form), options["confounding"], sample.designs[2]
    shift = (choice.equation.response_name,) * (form == "common")
    terms = {f"beta{end}": design.names + shift for end, design in zip(ends, sample.designs, strict=False)}
    terms["gamma"] = choice.names
    info, rows = _arrays(sample, form, outcome)
    estimates = _quick_estimates(rows, form, outcome, sample.designs[0].equation.response_name, notes)
    prior, nu_prior, record = build_prior(options["prior"], terms, info, rows, outcome, estimates.sd[0], confounding)
    nu = options["nu"] if outcome.whole else np.inf
    data = Data(
        rows=rows,
        blocks=in_blocks(rows),
        masks=tuple(np.ones(len(names), dtype=bool) for names in terms.values()),
        errors=choose_errors(nu, nu_prior, transform=TailIndex(np.sqrt(rows.weight.sum()) / 1.5)),
        outcome=outcome,
        prior=prior,
        estimates=estimates,
        log_scale=np.log(np.float64(info.scale)),
        form=form,
        confounding=confounding,
    )
    axes = [*(f"term{end}" for end in ends), "selection_term"]
    scalars = [name + end for name, has in (("sigma", outcome.scaled), ("rho", confounding)) if has for end in ends]
    measure = "density" if outcome.continuous else "probability"
    return Model(
        kind=kind,
        family=SHARED,
        results=results,
        options=dict(options),
        table=sample.table,
        rows=sample.counts,
        data=data,
        info=info,
        prior={key: law for key, law in record.items() if key != "nu" or check_nu(nu) is None},
        dims={name: (axis,) for name, axis in zip(terms, axes, strict=True)}
        | dict.fromkeys([*scalars, *["nu"] * data.errors.size], ()),
        coords=dict(zip(axes, terms.values(), strict=True)),
        findings=tuple(noted(notes)),
        measure=measure if outcome.whole else "two-step quasi-likelihood",
        source=sample.source,
        survey=sample.survey,
    )


def _arrays(sample: Sample, form: Form, outcome: OutcomeLaw) -> tuple[Info, Rows]:
    matrices, y = [design.matrix for design in sample.designs[: len(suffixes(form))]], sample.y
    if form == "common":
        matrices = [np.column_stack([matrices[0], sample.treated])]
        if least_squares(whiten(sample.designs[0].matrix)[0], 1.0 * sample.treated)[1] < 1e-9 * len(y):
            raise InputError("The outcome formula's terms determine the treatment, so they leave it no effect.")
    known = ~np.isnan(matrices[0]).any(axis=1)
    centred = outcome.continuous and all(spans_constant(matrix[known]) for matrix in matrices)
    centre, scale = float(np.nanmean(y)) if centred else 0.0, float(np.nanstd(y)) if outcome.continuous else 1.0
    x, bases = tuple(np.zeros(matrix.shape) for matrix in matrices), []
    for inner, matrix in zip(x, matrices, strict=True):
        inner[known], basis = whiten(matrix[known], centre, scale)
        bases.append(basis)
    z, basis = whiten(sample.designs[2].matrix)
    rows = Rows(np.nan_to_num((y - centre) / scale), sample.treated, x, z, sample.survey.weights)
    return Info(sample.designs, (*bases, basis), y, scale, sample.identified), rows


def _quick_estimates(rows: Rows, form: Form, outcome: OutcomeLaw, name: str, notes: list[str]) -> Estimates:
    """A probit for the choice; and for each equation a fit that ignores it, and the regression of E[u | d] on x."""
    y, treated, z, weight = map(np.asarray, (rows.y, rows.treated, rows.z, rows.weight))
    gamma = probit_start(z, treated, weight)
    index = z @ gamma
    shock, found = expected_shock(index, treated), []
    members = {
        "separate": {" among the untreated": ~treated, " among the treated": treated},
        "common": {"": treated | ~treated},
        "selected": {"": treated},
    }
    for design, (where, own) in zip(rows.x, members[form].items(), strict=True):
        x = np.asarray(design)[own]
        beta, sd, doubt = outcome.rough(x, y[own], weight[own])
        if sd < 1e-7:
            raise InputError(f"The outcome formula fits {name} exactly, which leaves no error to model.")
        notes += [f"{name}{where} {doubt}"] * bool(doubt)
        bias, squares, _ = least_squares(x, shock[own], weight[own])
        found.append((beta, sd, bias, np.mean((shock * (shock + index))[own]) - squares / own.sum()))
    betas, sds, biases, shrinkage = zip(*found, strict=True)
    knee = np.sqrt(weight.sum()) / 3
    return Estimates(betas, np.array(sds), biases, np.clip(shrinkage, 0, 0.9), gamma, index_stretch(index), knee)
