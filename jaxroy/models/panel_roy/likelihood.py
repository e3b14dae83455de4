"""The panel model with Chib and Jacobi's likelihood: its arrays, its prior and its named parameters."""

import dataclasses
import math
from functools import partial

import numpy as np
import pandas as pd

from jaxroy.data.errors import InputError, listing
from jaxroy.data.formulas.design import Design, build_design
from jaxroy.data.formulas.formula import Equation
from jaxroy.data.options import check_nu
from jaxroy.data.table import RowCount
from jaxroy.models.density import Density
from jaxroy.models.panel_roy import checks, coordinates, effects, equations, figures, predict, sample, samplers, tuned
from jaxroy.models.panel_roy.estimates import by_least_squares
from jaxroy.models.panel_roy.padding import pad
from jaxroy.models.panel_roy.parameters import Data, Estimates, Info, PanelModel, Units
from jaxroy.models.panel_roy.prior import build_prior
from jaxroy.models.panel_roy.sample import Panel
from jaxroy.models.parts.errors import choose_errors
from jaxroy.models.parts.linear import Basis, spans_constant, whiten
from jaxroy.models.parts.selection.against_2sls import against_instrument
from jaxroy.models.parts.selection.equation import outcome_log_unit
from jaxroy.models.parts.selection.estimator_choice import PLAIN_CALL
from jaxroy.models.spec import Family, Model, Results

_MOST_CELLS = 5e8  # units times periods times columns
_MOST_FREE_PERIODS = 100
_MOST_EFFECTS = 12
_SPLIT = "the data fix what rho and rho_level do together, as the effects need; their split rests largely on the prior"


def with_likelihood(model: Model, random: Equation, notes: list[str]) -> PanelModel:
    options, panel = model.options, model.info
    confounding, restricted = options["confounding"], options["covariance"] == "restricted"
    panel = dataclasses.replace(panel, designs=(*panel.designs, _random_design(random, model.table, notes)))
    _check_shape(panel, model.rows, restricted)
    weights = model.survey.by_unit(panel.units, model.table.index).weights
    info, units = _arrays(panel, weights)
    laws, nu_prior, record = build_prior(options["prior"], info, units, weights, restricted, confounding)
    data = Data(
        units=units,
        weights=weights,
        errors=choose_errors(options["nu"], nu_prior),
        prior=laws,
        log_scale=np.log(np.float64(info.scale)),
        confounding=confounding in (True, "both"),
        level=_level(info) if isinstance(confounding, str) else None,  # type: ignore[arg-type]
        restricted=restricted,
        balanced=bool(units.seen.all()),
        nodes=_nodes(options["nodes"], check_nu(options["nu"]), units, info.estimates),
    )
    unused = {"rho0": not data.confounding, "rho1": not data.confounding, "nu": not data.errors.size}
    dims, coords = _dimensions(data, info)
    return dataclasses.replace(
        model,
        family=FAMILY,
        results=RESULTS,
        data=data,
        info=info,
        prior={key: value for key, value in record.items() if not unused.get(key)},
        dims=dims,
        coords=coords,
        notes={name: _SPLIT for name in dims if name.startswith("rho") and confounding == "both"},
    )


def _level(info: Info) -> np.ndarray:
    """The combination of the samplers' random effects that is the random intercept, in SDs of the outcome."""
    if not info.has_level:
        raise InputError('Selection on the level needs a random intercept. Give random="1", or terms such as "1 + x".')
    return info.bases[3].matrix[0] / info.scale


def _clusters(model: PanelModel) -> np.ndarray | None:
    return model.survey.by_unit(model.info.units, model.table.index).clusters


def _dimensions(data: Data, info: Info) -> tuple[dict[str, tuple[str, ...]], dict[str, tuple[str, ...]]]:
    """Each parameter's dimensions, and each dimension's labels."""
    dims: dict[str, tuple[str, ...]] = {"beta0": ("term0",), "beta1": ("term1",), "gamma": ("selection_term",)}
    coords = {term: design.names for (term,), design in zip(dims.values(), info.designs, strict=False)}
    for name in ("sigma0", "sigma1", *("rho0", "rho1") * data.confounding):
        dims[name] = () if data.restricted else ("time",)
    if data.level is not None:
        dims |= {"rho_level0": (), "rho_level1": ()}
    if not data.restricted:
        coords["time"] = info.periods.labels
    if data.effects:
        dims["D"] = "random_term", "random_term2"
        coords |= dict.fromkeys(dims["D"], info.designs[3].names)
    return dims | ({"nu": ()} if data.errors.size else {}), coords


def _arrays(panel: Panel, weights: np.ndarray) -> tuple[Info, Units]:
    (first, second, choice, random), y, who, when = panel.designs, panel.y, panel.units, panel.periods
    order = np.lexsort((when.codes, who.codes))  # so that the order of the rows changes no digit
    centre = float(y[order].mean()) if spans_constant(first.matrix) and spans_constant(second.matrix) else 0.0
    scale = float(y[order].std())

    def spread(values: np.ndarray) -> np.ndarray:
        cells = np.zeros((len(who.labels), len(when.labels), *values.shape[1:]), values.dtype)
        cells[who.codes[order], when.codes[order]] = values
        return cells

    def columns(design: Design, centre: float) -> tuple[np.ndarray, Basis]:
        if not design.names:
            return spread(design.matrix), Basis(np.zeros(0), np.eye(0), np.eye(0))
        matrix, basis = whiten(design.matrix[order], centre, scale)
        return spread(matrix), basis

    x0, basis0 = columns(first, centre)
    x1, basis1 = (x0, basis0) if second is first else columns(second, centre)
    (w, random_basis), (z, basis) = columns(random, 0.0), whiten(choice.matrix)
    units = Units(spread((y[order] - centre) / scale), spread(np.ones(len(y), bool)), x0, x1, w, z, panel.treated)
    bases = basis0, basis1, basis, random_basis
    return Info(**vars(panel), bases=bases, scale=scale, estimates=by_least_squares(units, weights)), units


def _random_design(equation: Equation, table: pd.DataFrame, notes: list[str]) -> Design:
    if len(equation.terms):
        return build_design(equation, table, notes)
    return Design(equation, np.zeros((len(table), 0)), (), None, np.arange(0))


def _check_shape(panel: Panel, counts: RowCount, restricted: bool) -> None:
    units, periods, terms = len(panel.treated), len(panel.periods.labels), panel.designs[3].names
    cells, longest = units * periods * sum(len(d.names) for d in panel.designs), np.bincount(panel.units.codes).max()
    if (periods > _MOST_FREE_PERIODS and not restricted) or cells > _MOST_CELLS:
        raise InputError(
            f"{units:,} units by {periods:,} periods is too large: the most is {_MOST_FREE_PERIODS} periods without "
            f'covariance="restricted", and {_MOST_CELLS:.0e} units times periods times terms. Check that time counts '
            "the periods since baseline."
        )
    if len(terms) >= longest or len(terms) > _MOST_EFFECTS:
        lost = counts.reasons and f" Rows were dropped for missing values of {listing(list(counts.reasons))}."
        raise InputError(
            f"random has {len(terms)} terms ({listing(terms)}), and no unit has more than {longest} periods. There "
            f'must be fewer random effects than periods, and at most {_MOST_EFFECTS}: drop some, or write random="0".'
            + (lost or "")
        )


def _nodes(asked: int | None, nu: float | None, units: Units, known: Estimates) -> int:
    """More nodes where the integrand is more skewed, and the trapezoid rule where it may have a second peak."""
    if nu == math.inf or not units.w.shape[2]:
        return 1
    if asked is not None:
        return asked
    df = (5 if nu is None else nu) + max(units.seen.sum(axis=1).min() - units.w.shape[2], 0)
    return (
        samplers.WIDE_NODES if known.farthest > 6 else 6 if df >= 10 and nu else 8 if df >= 7 else 12 if df >= 4 else 16
    )


FAMILY = Family(
    density=Density(
        coordinates.unpack, coordinates.log_jacobian, equations.log_prior, tuned.terms, tuned.log_likelihood
    ),
    constrain=coordinates.constrain,
    unconstrain=coordinates.unconstrain,
    problem=samplers.problem,
    pad=pad,
    observations=predict.observations,
    clusters=_clusters,
    gibbs=samplers.gibbs,
    draw_prior=predict.draw_prior,
    evidence={"chib": samplers.chib_evidence},
    fewer_assumptions=PLAIN_CALL,
)
RESULTS = Results(
    headline=effects.headline,
    key_effects=effects.key_effects,
    effects=effects.effects,
    log_unit=outcome_log_unit,
    predict=predict.predict,
    observed=sample.observed,
    balance=sample.balance,
    replicate=predict.replicate,
    figures=figures.FIGURES,
    describe=figures.describe,
    facts=sample.facts,
    checks=(
        checks.check_errors,
        checks.check_level,
        checks.check_quadrature,
        partial(against_instrument, predict.expected_outcomes),
    ),
)
