"""The hurdle model's constructor. The plain call is the two-part model of the means, and a likelihood has a name."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxroy.data.errors import InputError
from jaxroy.data.files.read import read_table
from jaxroy.data.options import check_choice
from jaxroy.data.survey import check_survey
from jaxroy.models.findings import announce, noted
from jaxroy.models.hurdle import checks, effects, figures, predict
from jaxroy.models.hurdle.amounts import AMOUNTS
from jaxroy.models.hurdle.sample import HurdleModel, parse_parts, read_info, read_rows
from jaxroy.models.hurdle.simulate import simulate
from jaxroy.models.parts.participation.two_part import TwoPart
from jaxroy.models.spec import Draws, Equations, Kind, Lacks, Model, Results
from jaxroy.runtime.threads import serial_blas


@serial_blas()
def hurdle(
    data: Any,
    outcome: str,
    participation: str | None = None,
    *,
    errors: str = "auto",
    prior: Mapping[str, Any] | None = None,
    encoding: str | None = None,
    weights: str | None = None,
    cluster: str | Sequence[str] | None = None,
    strata: str | None = None,
    robust: bool | None = None,
) -> HurdleModel:
    """An outcome that is zero for those who stay out, such as sales: whether and how much, as two decisions.

    Args:
        data: A pandas or Polars data frame, or a file's path.
        outcome: The amount's formula, such as "sales ~ cows + distance". Give the amount in levels, with its zeros.
        participation: The terms of the first decision, such as "~ cows + radio". The default is the outcome's. With a
            yes-or-no column on its left, an empty amount is zero for those who stay out.
        errors: "auto" assumes only the means. "cragg" is Cragg's likelihood, with a truncated normal amount, and
            "lognormal" his other one.
        prior: A table with any of gamma, beta and sigma. Only a likelihood has one, so it implies errors="cragg".
        encoding: The encoding of a text file, such as "cp1252". By default it is detected.
        weights: A column of sampling weights, on any scale. A zero drops the row.
        cluster: A column that names groups of rows whose errors may be correlated.
        strata: A column that names the strata of the sampling design.
        robust: Whether a likelihood's draws are adjusted to the sandwich covariance. Weights or clusters imply it.
    """
    errors = "cragg" if check_choice("errors", errors, AMOUNTS) == "auto" and prior is not None else errors
    sampling = check_survey(weights, cluster, True if errors == "auto" and robust is None else robust, strata)
    if errors == "auto" and not sampling.robust:
        raise InputError('The two-part model is always robust. Leave robust out, or name a likelihood: errors="cragg".')
    notes: list[str] = []
    source, parts = read_table(data, encoding=encoding), parse_parts(outcome, participation)
    table, counts = read_rows(source, *parts, sampling, notes)
    survey, info = sampling.read(table, notes), read_info(*parts, table, counts, AMOUNTS[errors], notes)
    options = {"outcome": outcome, "participation": participation, "errors": errors, "prior": prior}
    model: HurdleModel = Model(
        kind="hurdle",
        options=options | {"encoding": encoding} | vars(sampling),
        table=table,
        rows=counts,
        data=None,
        info=info,
        prior={},
        dims={"gamma": ("participation_term",), "beta": ("term",)},
        coords={"participation_term": info.whether.names, "term": info.how_much.names},
        results=RESULTS,
        findings=(*noted(notes), *checks.check_sample(info, survey, table.index)),
        source=source,
        survey=survey,
    )
    if errors == "auto":
        model = dataclasses.replace(model, equations=TWO_PART, results=_OF_THE_MEANS)
    else:
        from jaxroy.models.hurdle.cragg import with_likelihood  # which imports JAX

        model = with_likelihood(model)
    announce(model.findings)
    return model


def _draw(model: HurdleModel, count: int, rng: np.random.Generator) -> Draws:
    info = model.info
    found = TwoPart(info.whether.matrix, info.how_much.matrix, info.y, model.survey).draw(count, rng)
    return dict(zip(model.dims, np.hsplit(found, [len(info.whether.names)]), strict=True))


TWO_PART = Equations("the two-part model", _draw, 'errors="cragg" or "lognormal"')
RESULTS = Results(
    headline=effects.headline,
    effects=effects.effects,
    checks=(checks.check_separation, checks.check_against_the_means),
    predict=predict.predict,
    observed=predict.observed,
    replicate=predict.replicate,
    figures=figures.FIGURES,
    describe=figures.describe,
    facts=figures.facts,
)
_OF_THE_MEANS = dataclasses.replace(
    RESULTS,
    checks=(checks.check_separation, checks.check_links),
    replicate=Lacks("simulator", TWO_PART.no_likelihood),
)
KIND = Kind(construct=hurdle, simulate=simulate, effects=effects.effects)
