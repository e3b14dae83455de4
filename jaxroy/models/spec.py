"""What a model is: its data, an estimator and its results. Each part asks for little, since the rest has defaults.

The estimator is a likelihood (`Family`), which `mcmc` samples, or estimating equations (`Equations`), which `moments`
draws from. Nothing here imports JAX, so that a fit which needs none does not wait for it.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any, Generic, Literal, NamedTuple, NoReturn, Self, TypeVar

import numpy as np
import pandas as pd

from jaxroy.data.errors import InputError
from jaxroy.data.survey import Survey
from jaxroy.data.table import RowCount
from jaxroy.models.charts import Chart, Description
from jaxroy.models.findings import Finding, warnings_of
from jaxroy.numerics.arrays import Array, PyTree
from jaxroy.runtime.row_blocks import slices

if TYPE_CHECKING:
    import jax

    from jaxroy.mcmc.driver import Sampler
    from jaxroy.mcmc.methods import Gibbs
    from jaxroy.mcmc.problem import LogDensity, Problem
    from jaxroy.models.density import Density
    from jaxroy.numerics.padding import Padded

Draws = dict[str, np.ndarray]  # parameters by name, in the user's units, with the draws on the first axis
Predictions = Iterator[tuple[pd.Index, Mapping[str, Array]]]  # blocks of rows: their labels, and draws by rows
Check = Callable[["Model", Draws, np.random.Generator], Iterable[Finding]]  # of the draws that a fit reports
DataT = TypeVar("DataT", covariant=True)
InfoT = TypeVar("InfoT", covariant=True)


@dataclass(frozen=True, eq=False, repr=False)
class Model(Generic[DataT, InfoT]):
    """A model bound to its data. Its constructor builds it again from `table` and `options`."""

    kind: str
    options: dict[str, Any]  # the constructor's arguments but the data
    table: pd.DataFrame  # the rows and columns used
    rows: RowCount
    data: DataT  # the pytree of arrays that the estimator takes
    info: InfoT  # what else the model needs outside compiled code: designs, labels, scales
    prior: dict[str, Any]  # the priors in force, in the user's units, ready for JSON
    dims: dict[str, tuple[str, ...]]  # each parameter's dimensions, in the order of the summary
    coords: dict[str, tuple[str, ...]]  # each dimension's labels
    _: KW_ONLY
    family: "Family" = field(default_factory=lambda: Family())  # the estimator, if that is a likelihood
    equations: "Equations | None" = None  # or else this. Whatever asks `family` is then told how to name a likelihood
    results: "Results" = field(default_factory=lambda: Results())
    findings: tuple[Finding, ...] = ()  # of the checks that need no draws
    notes: dict[str, str] = field(default_factory=dict)  # by parameter: what its reader should know
    detail: frozenset[str] = frozenset()  # parameters with a value for each unit, which are summarised on request
    measure: str = "density"  # models can be compared only if their likelihoods are of the same kind
    in_turn: bool = False  # what `map_draws` must be told of its likelihood
    source: pd.DataFrame | None = None  # the table as given, with its other columns; not saved
    survey: Survey = None  # type: ignore[assignment]  # of the table's rows

    def __post_init__(self) -> None:
        if self.survey is None:
            object.__setattr__(self, "survey", Survey(np.ones(len(self.table))))
        if self.equations:
            object.__setattr__(self, "family", Family.lacking(self.equations.no_likelihood))

    @property
    def warnings(self) -> tuple[str, ...]:
        return warnings_of(self.findings)

    @property
    def means_only(self) -> bool:
        """Whether it models the outcome's mean alone, so that its replicates are not meant to look like the data."""
        return self.equations is not None or self.measure.endswith("quasi-likelihood")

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
    # The mean outcome of the same units without the treatment, by draws or as one number. Unless the outcome is a log,
    # `percent=True` gives the effect as a share of it.
    baseline: np.ndarray | float | None = None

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
    """What a likelihood that has a sandwich of its own makes of a posterior."""

    draws: Draws  # adjusted, in the order given, if `model.survey.robust`; otherwise as they were
    spreads: dict[str, Spread]  # by headline effect. A plain fit warns when one is surely well above 1
    findings: tuple[Finding, ...] = ()


@dataclass(frozen=True)
class Lacks:
    """Stands for a function that a model does not supply."""

    what: str
    reason: str = ""

    def __call__(self, *arguments: object, **options: object) -> NoReturn:
        raise InputError(self.reason or f"This model has no {self.what}.")


class _Functions:
    @classmethod
    def lacking(cls, reason: str) -> Self:
        """Each function raises `reason`."""
        functions = (item.name for item in fields(cls) if callable(item.default))  # type: ignore[arg-type]
        return cls(**{name: Lacks(name, reason) for name in functions})


def standard_problem(model: Model) -> "Problem":
    """A design effect narrows the gaps between modes, so in a robust fit deeper ones may matter."""
    problem = model.family.problem(model)
    return replace(problem, depth=8 * problem.depth) if model.survey.robust else problem


def standard_sampler(model: Model, method: str, chains: int, rng: np.random.Generator) -> "Sampler":
    from jaxroy.mcmc import methods

    problem = standard_problem(model)
    if method == "gibbs":
        return methods.gibbs(problem, model.family.gibbs(model), chains, rng)
    return (methods.auto if method == "auto" else methods.nuts)(problem, chains, rng)


def _unpadded(data: PyTree) -> "Padded":
    from jaxroy.numerics.padding import Padded

    return Padded(data)


def _rows(model: Model) -> pd.Index:
    return model.table.index


def _clusters_of_rows(model: Model) -> np.ndarray | None:
    return model.survey.clusters


@dataclass(frozen=True, kw_only=True)
class Family(_Functions):
    """A likelihood and its prior, for the first engine. The first four functions let it be sampled."""

    density: "Density | None" = None
    constrain: Callable[[Model, np.ndarray], Draws] = Lacks("density")  # from one position a row
    unconstrain: Callable[[Model, Draws], np.ndarray] = Lacks("density")
    problem: Callable[[Model], "Problem"] = Lacks("density")  # where the search for modes starts

    pad: Callable[[PyTree], "Padded"] = _unpadded  # the data in a shape that other specifications and subsamples share
    observations: Callable[[Model], pd.Index] = _rows  # the labels of the likelihood's terms: rows, or units
    clusters: Callable[[Model], np.ndarray | None] = _clusters_of_rows  # their codes from 0; None if each is alone
    sampler: Callable[[Model, str, int, np.random.Generator], "Sampler"] = standard_sampler  # (.., method, chains, rng)
    gibbs: Callable[[Model], "Gibbs"] = Lacks('Gibbs sweep. Use method="auto" or "nuts"')
    # In place of the shared sandwich, which needs a `density`. Every fit calls it, with its pooled draws.
    robustify: Callable[[Model, Draws, np.random.Generator], Robustness] | None = None
    draw_prior: Callable[[Model, int, np.random.Generator], Draws] = Lacks("simulator")
    # Estimators of the evidence by name, (model, draws with chains first, rng) -> (log evidence, its error).
    # One named "auto" replaces the engine's.
    evidence: Mapping[str, Callable[..., tuple[float, float]]] = field(default_factory=dict)
    no_evidence: str = ""  # why it has no marginal likelihood, such as an improper prior
    # Parameters that the data bound, as a smallest sale does a threshold. A sandwich says nothing of them.
    keeps_as_sampled: tuple[str, ...] = ()
    has_constants: bool = False  # whether an entry of the draws may never vary, as on a correlation matrix's diagonal
    fewer_assumptions: str = "Transform the outcome, and compare"  # the advice when the likelihood misses the data

    # These follow from `density`, unless they are given in its place.
    log_density: "LogDensity" = Lacks("density")  # normalised prior times likelihood, at a position
    log_prior: "LogDensity" = Lacks("density")  # its first factor, with the Jacobian
    pointwise: Callable[["jax.Array", PyTree, "jax.Array"], Array] = Lacks("density")  # the terms at some places

    def __post_init__(self) -> None:
        for name, source in (("log_density", "log_posterior"), ("log_prior", "log_prior_of"), ("pointwise",) * 2):
            if self.density and isinstance(getattr(self, name), Lacks):
                object.__setattr__(self, name, getattr(self.density, source))


@dataclass(frozen=True)
class Equations:
    """An estimator that has no likelihood, for the second engine."""

    name: str  # as a fit prints it: "imputation by least squares"
    draw: Callable[[Model, int, np.random.Generator], Draws]  # so many independent draws of each of `Model.dims`
    likelihood: str = ""  # the argument that names one, such as 'errors="joint"'; empty if this design has none

    @property
    def no_likelihood(self) -> str:
        remedy = f"Name one with {self.likelihood}." if self.likelihood else "There is none for this design."
        return f"This needs a likelihood, and {self.name} has none: it assumes only the means. {remedy}"


def _first_parameter(model: Model, draws: Draws) -> Effect:
    name = next(iter(model.dims))
    return Effect(model.names(name)[0], draws[name].reshape(len(draws[name]), -1)[:, 0], in_outcome_units=False)


def _headline_alone(model: Model, draws: Draws, rng: np.random.Generator) -> Iterator[Effect]:
    yield model.results.headline(model, draws)


def _headline_by_name(model: Model, draws: Draws) -> Draws:
    effect = model.results.headline(model, draws)
    return {effect.name: effect.draws}


def _no_responses(model: Model) -> Draws:
    return {}


def _natural_log(model: Model) -> float:
    return 1.0


@dataclass(frozen=True, kw_only=True)
class Results(_Functions):
    """What is made of a model's draws, whichever engine gave them. With the defaults a fit still has its tables."""

    headline: Callable[[Model, Draws], Effect] = _first_parameter  # the one effect to quote; cheap
    # The effects whose spread a likelihood's fit checks, by name, at a few points near a mode. Cheap, and maybe rough.
    key_effects: Callable[[Model, Draws], Draws] = _headline_by_name
    effects: Callable[..., Iterable[Effect]] = _headline_alone  # (model, draws, rng, *, options); lazy, to save memory
    log_unit: Callable[[Model], float] = _natural_log  # natural logs in a unit of the outcome, if that is a log
    log_ratios: bool | None = None  # whether the effects are differences in logs. None leaves it to the outcome's name
    checks: tuple[Check, ...] = ()  # every fit runs them
    # (model, draws, new table or None, a generator for predictive draws or None for means)
    predict: Callable[[Model, Draws, pd.DataFrame | None, np.random.Generator | None], Predictions] = Lacks("predictor")
    observed: Callable[[Model], Draws] = _no_responses  # each response on the rows of the table, by its name
    replicate: Callable[[Model, Draws, np.random.Generator], Draws] = Lacks("simulator")  # those afresh, draws by rows
    balance: Callable[[Model], pd.DataFrame] = Lacks("balance table: only a selection model has one")
    donors: Callable[[Model], pd.DataFrame] = Lacks('donors: only twfe with effect="synthetic" has any')
    figures: Mapping[str, Callable[..., Chart]] = field(default_factory=dict)  # what `plot` can draw of this model
    describe: Callable[[Model], Description] | None = None  # the model in words, for the report
    # Rows at the foot of a table, such as arms' sizes. A label that `Description.terms` explains is in the legend.
    facts: Callable[[Model, Draws], dict[str, str]] | None = None


@dataclass(frozen=True, kw_only=True)
class Kind:
    """What configs, studies and `jr.load` need of a kind of model, before there is a model."""

    construct: Callable[..., Model]  # (data, ...)
    # (*, seed, ...) -> a table. Its attrs["truth"] holds the true values by their names in the result tables, and
    # attrs["model"] the constructor's arguments for the true model.
    simulate: Callable[..., pd.DataFrame]
    effects: Callable[..., Iterable[Effect]]  # whose keywords are those of a config's [effects]
    # For a file of format 1, which kept no effects: from what it says of its model, and its pooled draws, to a model
    # and draws that give the effects it reported. None leaves it to the constructor, if the estimator remains.
    from_format1: Callable[[Model, Draws], tuple[Model, Draws] | None] = lambda stored, draws: None
    # From a study's arguments for a model, to those in attrs["model"] that it goes without, as it has no likelihood.
    not_inherited: Callable[[Mapping[str, Any]], tuple[str, ...]] = lambda options: ()


def check_model(taker: str, model: object) -> Model:
    if not isinstance(model, Model):
        raise InputError(f"{taker} needs a model, such as jr.roy(...), not a {type(model).__name__}.")
    return model


def row_blocks(rows: int, draws: int) -> Iterator[slice]:
    """Slices of the rows, short enough that an array of draws by rows takes a few megabytes."""
    return slices(rows, max(1, 2**20 // draws))
