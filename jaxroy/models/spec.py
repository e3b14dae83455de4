"""What a model is, and what its family supplies to the rest of the library: little, since the rest has defaults."""

import itertools
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any, Generic, Literal, NamedTuple, NoReturn, TypeVar

import jax
import numpy as np
import pandas as pd

from jaxroy.data.errors import InputError, JaxroyWarning
from jaxroy.data.survey import Survey
from jaxroy.data.table import Rows
from jaxroy.mcmc import methods
from jaxroy.mcmc.driver import Sampler
from jaxroy.mcmc.problem import LogDensity, Problem
from jaxroy.models.density import Density
from jaxroy.numerics.arrays import Array, PyTree
from jaxroy.numerics.padding import Padded

if TYPE_CHECKING:
    from jaxroy.models.charts import Chart, Description

Draws = dict[str, np.ndarray]  # parameters by name, in the user's units, with the draws on the first axis
Predictions = Iterator[tuple[pd.Index, Mapping[str, Array]]]  # blocks of rows: their labels, and draws by rows
DataT = TypeVar("DataT", covariant=True)
InfoT = TypeVar("InfoT", covariant=True)


@dataclass(frozen=True, eq=False, repr=False)
class Model(Generic[DataT, InfoT]):
    """A model bound to its data. `family.construct(table, **options)` builds it again, which is how fits are loaded."""

    kind: str
    options: dict[str, Any]  # the constructor's arguments but the data
    table: pd.DataFrame  # the rows and columns used
    rows: Rows
    data: DataT  # the pytree of arrays that the log-density and the Gibbs blocks take
    info: InfoT  # what else the family needs outside compiled code: designs, labels, scales
    prior: dict[str, Any]  # the priors in force, in the user's units, ready for JSON
    dims: dict[str, tuple[str, ...]]  # each parameter's dimensions, in the order of the summary
    coords: dict[str, tuple[str, ...]]  # each dimension's labels
    warnings: tuple[str, ...] = ()
    notes: dict[str, str] = field(default_factory=dict)  # by parameter: what its reader should know
    detail: frozenset[str] = frozenset()  # parameters with a value for each unit, which are summarised on request
    measure: str = "density"  # models can be compared only if their likelihoods are of the same kind
    in_turn: bool = field(default=False, kw_only=True)  # what `map_draws` must be told of its likelihood
    source: pd.DataFrame | None = None  # the table as given, with its other columns; not saved
    family: "Family" = field(default_factory=lambda: Family(), kw_only=True)
    survey: Survey = field(default=None, kw_only=True)  # type: ignore[assignment]  # of the table's rows

    def __post_init__(self) -> None:
        if self.survey is None:
            object.__setattr__(self, "survey", Survey(np.ones(len(self.table))))

    @property
    def means_only(self) -> bool:
        """Whether it models the outcome's mean alone, so that its replicates are not meant to look like the data."""
        return self.measure.endswith("quasi-likelihood")

    def names(self, parameter: str) -> list[str]:
        """The parameter's entries as the tables name them."""
        labels = itertools.product(*(self.coords[dim] for dim in self.dims[parameter]))
        return [f"{parameter}[{','.join(parts)}]" if parts else parameter for parts in labels]

    def __repr__(self) -> str:
        settings = "".join(f"\n  {key} = {value!r}" for key, value in self.options.items() if value is not None)
        return f"<{self.kind} model of {self.rows.used:,} rows{settings}>"


@dataclass(frozen=True)
class Effect:
    """One row of the table of effects, before it is summarised."""

    name: str
    draws: np.ndarray  # one value a posterior draw; all NaN where the data do not identify it
    note: str = ""
    has_mean: bool = True  # false for a ratio, whose mean and SD do not exist
    in_outcome_units: bool = True  # whether it can be restated as a percentage when the outcome is a log
    columns: dict[str, Any] = field(default_factory=dict)  # further columns of its row
    from_prior: bool = False  # whether it depends on something that the likelihood does not contain
    # What it takes for granted of the errors: that their centre is their mean, or also the mean of one of their tails.
    needs: Literal["", "mean", "tail mean"] = ""
    bounds: np.ndarray | None = None  # where only a set is identified: its lower and upper ends, by draws
    threshold: bool = False  # whether it stands for one number: the lower end of its draws' interval

    def spread(self, tail: float) -> np.ndarray:
        """Lower end, median and upper end. An interval with this much in each tail holds the whole of any set."""
        if self.threshold:
            return np.full(3, np.quantile(self.draws, tail))
        lower, upper = (self.draws, self.draws) if self.bounds is None else self.bounds
        return np.array([np.quantile(lower, tail), np.median(self.draws), np.quantile(upper, 1 - tail)])


class Spread(NamedTuple):
    """An effect's sandwich SD against its SD in the posterior as sampled."""

    ratio: float
    df: float  # the effective degrees of freedom of the sandwich variance: the ratio's SD is about (2 df)^-1/2


class TwoStage(NamedTuple):
    """Two-stage least squares, beside the same estimand under the model."""

    estimate: float
    se: float  # robust, and clustered if the model is
    model: float  # the posterior mean
    sd: float


class Robustness(NamedTuple):
    """What a family that has a sandwich of its own makes of a posterior."""

    draws: Draws  # adjusted, in the order given, if `model.survey.robust`; otherwise as they were
    spreads: dict[str, Spread]  # by headline effect. A plain fit warns when one is surely well above 1
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Lacks:
    """Stands for a function that a family does not supply."""

    what: str
    reason: str = ""

    def __call__(self, *arguments: object, **options: object) -> NoReturn:
        raise InputError(self.reason or f"This model has no {self.what}.")


def standard_problem(model: Model) -> Problem:
    """A design effect narrows the gaps between modes, so in a robust fit deeper ones may matter."""
    problem = model.family.problem(model)
    return replace(problem, depth=8 * problem.depth) if model.survey.robust else problem


def standard_sampler(model: Model, method: str, chains: int, rng: np.random.Generator) -> Sampler:
    problem = standard_problem(model)
    if method == "gibbs":
        return methods.gibbs(problem, model.family.gibbs(model), chains, rng)
    return (methods.auto if method == "auto" else methods.nuts)(problem, chains, rng)


def _first_parameter(model: Model, draws: Draws) -> Effect:
    name = next(iter(model.dims))
    return Effect(model.names(name)[0], draws[name].reshape(len(draws[name]), -1)[:, 0], in_outcome_units=False)


def _headline_alone(model: Model, draws: Draws, rng: np.random.Generator) -> Iterator[Effect]:
    yield model.family.headline(model, draws)


def _headline_by_name(model: Model, draws: Draws) -> Draws:
    effect = model.family.headline(model, draws)
    return {effect.name: effect.draws}


def _clusters_of_rows(model: Model) -> np.ndarray | None:
    return model.survey.clusters


def _rows(model: Model) -> pd.Index:
    return model.table.index


def _no_warnings(model: Model, draws: Draws) -> list[str]:
    return []


def _no_responses(model: Model) -> Draws:
    return {}


def _natural_log(model: Model) -> float:
    return 1.0


@dataclass(frozen=True, kw_only=True)
class Family:
    """A family's functions. The first four let it be sampled, and with none at all a fit still has its tables."""

    density: Density | None = None
    constrain: Callable[[Model, np.ndarray], Draws] = Lacks("density")  # from one position a row
    unconstrain: Callable[[Model, Draws], np.ndarray] = Lacks("density")
    problem: Callable[[Model], Problem] = Lacks("density")  # where the search for modes starts
    pad: Callable[[PyTree], Padded] = Padded  # the data in a shape that other specifications and subsamples share

    construct: Callable[..., Model] = Lacks("constructor")  # (data, ...)
    # (*, seed, ...) -> a table. Its attrs["truth"] holds the true values by their names in the result tables, and
    # attrs["model"] the constructor's arguments for the true model.
    simulate: Callable[..., pd.DataFrame] = Lacks("simulator")
    observations: Callable[[Model], pd.Index] = _rows  # the labels of the likelihood's terms: rows, or units
    clusters: Callable[[Model], np.ndarray | None] = _clusters_of_rows  # their codes from 0; None if each is alone
    sampler: Callable[[Model, str, int, np.random.Generator], Sampler] = standard_sampler  # (..., method, chains, rng)
    gibbs: Callable[[Model], methods.Gibbs] = Lacks('Gibbs sweep. Use method="auto" or "nuts"')
    check: Callable[[Model, Draws], list[str]] = _no_warnings  # warnings about the posterior
    # In place of the shared sandwich, which needs a `density`. Every fit calls it, with its pooled draws.
    robustify: Callable[[Model, Draws, np.random.Generator], Robustness] | None = None
    has_constants: bool = False  # whether an entry of the draws may never vary, as on a correlation matrix's diagonal

    headline: Callable[[Model, Draws], Effect] = _first_parameter  # the one effect to quote; cheap
    # The effects whose spread every fit checks, by name, at a few points near a mode. Cheap, and maybe rough.
    key_effects: Callable[[Model, Draws], Draws] = _headline_by_name
    effects: Callable[..., Iterable[Effect]] = _headline_alone  # (model, draws, rng, *, options); lazy, to save memory
    log_unit: Callable[[Model], float] = _natural_log  # natural logs in a unit of the outcome, if that is a log
    # (model, draws, new table or None, a generator for predictive draws or None for means)
    predict: Callable[[Model, Draws, pd.DataFrame | None, np.random.Generator | None], Predictions] = Lacks("predictor")
    observed: Callable[[Model], Draws] = _no_responses  # each response on the rows of the table, by its name
    # Of a selection model, for the check against its instrument: E[y | covariates, treatment], draws by these rows.
    expected: Callable[[Model, Draws, slice], np.ndarray] | None = None
    replicate: Callable[[Model, Draws, np.random.Generator], Draws] = Lacks("simulator")  # those afresh, draws by rows
    draw_prior: Callable[[Model, int, np.random.Generator], Draws] = Lacks("simulator")

    # Estimators of the evidence by name, (model, draws with chains first, rng) -> (log evidence, its error).
    # One named "auto" replaces the engine's.
    evidence: Mapping[str, Callable[..., tuple[float, float]]] = field(default_factory=dict)
    figures: Mapping[str, Callable[..., "Chart"]] = field(default_factory=dict)  # what `plot` can draw of this family
    describe: Callable[[Model], "Description"] | None = None  # the model in words, for the report
    facts: Callable[[Model], dict[str, str]] | None = None  # rows at the foot of a paper's table, such as arms' sizes

    recommended: Mapping[str, object] = field(default_factory=dict)  # what `jaxroy init` writes in place of a default

    # These follow from `density`, unless they are given in its place.
    log_density: LogDensity = Lacks("density")  # normalised prior times likelihood, at a position
    log_prior: LogDensity = Lacks("density")  # its first factor, with the Jacobian
    pointwise: Callable[[jax.Array, PyTree, jax.Array], Array] = Lacks("density")  # the terms at some places

    def __post_init__(self) -> None:
        for name, source in (("log_density", "log_posterior"), ("log_prior", "log_prior_of"), ("pointwise",) * 2):
            if self.density and isinstance(getattr(self, name), Lacks):
                object.__setattr__(self, name, getattr(self.density, source))

    @classmethod
    def of_draws_alone(cls, reason: str) -> "Family":
        """For a fit that has its draws and nothing to compute with. Each function raises `reason`."""
        functions = (item.name for item in fields(cls) if callable(item.default))
        lacking: dict[str, Any] = {name: Lacks(name, reason) for name in functions}
        return cls(**lacking)


def check_model(taker: str, model: object) -> Model:
    if not isinstance(model, Model):
        raise InputError(f"{taker} needs a model, such as jr.roy(...), not a {type(model).__name__}.")
    return model


def announce(messages: Iterable[str], stacklevel: int = 3) -> None:
    """Show each message as a Python warning, at the line of the user's code that caused it."""
    for message in messages:
        warnings.warn(message, JaxroyWarning, stacklevel=stacklevel)


def row_blocks(rows: int, draws: int) -> Iterator[slice]:
    """Slices of the rows, short enough that an array of draws by rows takes a few megabytes."""
    length = max(1, 2**20 // draws)
    return (slice(start, start + length) for start in range(0, rows, length))
