"""The unit of work: a few replications of one grid point, sampled together. It is all that a worker runs."""

import contextlib
import threading
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd

from jaxroy.data.errors import JaxroyWarning
from jaxroy.inference.fit import Fit
from jaxroy.inference.many import fit_together, platform_of
from jaxroy.inference.resources import use_device
from jaxroy.runtime.devices import is_fault_of_machine
from jaxroy.runtime.precision import float64_if_jax
from jaxroy.runtime.threads import on_each_core, serial_blas
from jaxroy.studies.cases import Case, Simulated, generate, make_cases
from jaxroy.studies.columns import as_table
from jaxroy.studies.plan import Candidate, Plan, without_folders
from jaxroy.studies.rivals import Rival
from jaxroy.studies.scoring import score, score_rival

_ONE_AT_A_TIME = threading.Lock()  # warning filters and thread limits belong to the whole process


class Batch(NamedTuple):
    point: int
    replications: tuple[int, ...]


@dataclass
class _Outcome:
    """What became of one model in one replication."""

    rows: list[dict[str, Any]] = field(default_factory=list)
    error: str | None = None

    @contextlib.contextmanager
    def recording_failure(self) -> Iterator[None]:
        """Faults of the machine pass through: they say nothing of the replication, which a rerun will try again."""
        try:
            yield
        except Exception as error:
            if is_fault_of_machine(error):
                raise
            self.error = self.error or without_folders(f"{type(error).__name__}: {error}")


@contextlib.contextmanager
def same_everywhere() -> Iterator[None]:
    """The settings under which replications run. Sums depend on BLAS's thread count, which Dask's workers change."""
    with _ONE_AT_A_TIME, float64_if_jax(), serial_blas(), warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxroyWarning)  # they are kept in each replication's rows
        yield


def run_batch(plan: Plan, batch: Batch, device: str | None = None) -> pd.DataFrame:
    """The rows of every model in each of the batch's replications. One that fails leaves a row with its error."""
    outcomes = {(index, model.name): _Outcome() for index in batch.replications for model in plan.models}
    with use_device(device), same_everywhere():
        tables = {}
        for index in batch.replications:
            with (attempt := _Outcome()).recording_failure():
                tables[index] = generate(plan, batch.point, index)
            for model in plan.models:
                outcomes[index, model.name].error = attempt.error
        platforms = {
            _fit_together(plan, model, [(data, outcomes[index, model.name]) for index, data in tables.items()])
            for model in plan.models
        }
    shared = {"point": batch.point, "device": next(iter(platforms - {"cpu"}), "cpu")}
    return as_table(
        [
            row | shared | {"model": name, "replication": index, "seed": plan.seed_of(batch.point, index)}
            for (index, name), outcome in outcomes.items()
            for row in ([{"error": outcome.error, "converged": False}] if outcome.error else outcome.rows)
        ]
    )


def _fit_together(plan: Plan, candidate: Candidate, work: list[tuple[Simulated, _Outcome]]) -> str:
    """Build the models, sample them together, score them, and say where. A rival's estimates are scored at once."""

    def build(item: tuple[Simulated, _Outcome]) -> list[tuple[Case, _Outcome]]:
        data, outcome = item
        with outcome.recording_failure():
            cases = make_cases(plan, candidate, data)
            outcome.rows += [row for case in cases if isinstance(case, Rival) for row in score_rival(case)]
            return [(case, outcome) for case in cases if isinstance(case, Case)]
        return []

    def rows_of(item: tuple[int, Fit]) -> list[dict[str, Any]]:
        case, outcome = waiting[item[0]]
        with outcome.recording_failure(), float64_if_jax():  # this batch may have been the first to load JAX
            return score(case, item[1], candidate.effects, plan.level)
        return []

    # Building and scoring are most of a default fit's time. A user's own function need not be safe on two threads.
    each = map if callable(candidate.kind) or plan.calibrate else on_each_core
    waiting = [case for cases in each(build, work) for case in cases]
    runs = {place: (case.model, case.settings) for place, (case, _) in enumerate(waiting)}
    platform = platform_of(case.model for case, _ in waiting)
    fits = list(fit_together(runs, lambda place: waiting[place][1].recording_failure(), platform != "cpu"))
    for (place, _), rows in zip(fits, each(rows_of, fits), strict=True):
        waiting[place][1].rows += rows
    return platform
