"""`study`: from a plan to its results, resuming what a folder holds."""

import contextlib
import os
import sys
import traceback
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from jaxroy.data.errors import InputError
from jaxroy.data.files.toml import read_toml
from jaxroy.data.limits import memory
from jaxroy.data.options import check_choice, check_count, check_flag
from jaxroy.inference.identity import versions
from jaxroy.inference.many import fits_at_a_time
from jaxroy.inference.resources import DEVICES, use_device
from jaxroy.inference.sampling import show_progress
from jaxroy.models.findings import announce
from jaxroy.output.folder import claim
from jaxroy.runtime.devices import is_fault_of_machine, on_cpu
from jaxroy.studies import cluster, store
from jaxroy.studies.batch import Batch, run_batch
from jaxroy.studies.plan import Plan, make_plan
from jaxroy.studies.preflight import preflight
from jaxroy.studies.results import Study, conclude


def study(
    simulate: str | os.PathLike[str] | Mapping[str, Any] | Callable[..., Any],
    *,
    grid: Mapping[str, Sequence[Any]] | Sequence[Mapping[str, Any]] | None = None,
    models: Mapping[str, Mapping[str, Any] | Callable[..., Any]] | None = None,
    replications: int | None = None,
    seed: int | None = None,
    sampler: Mapping[str, Any] | None = None,
    effects: Mapping[str, Any] | None = None,
    quantities: Sequence[str] | None = None,
    calibrate: bool | None = None,
    level: float | None = None,
    out: str | os.PathLike[str] | None = None,
    force: bool = False,
    workers: int | None = None,
    scheduler: Any = None,
    batch: int | None = None,
    device: str | None = None,
    progress: bool | None = None,
) -> Study:
    """Simulate many tables, fit models to each, and summarise bias, error, coverage and calibration.

    Args:
        simulate: A family's name; a table with its `kind` and its design's settings; the path of a study's config,
            whose keys the other arguments override; or a function `(*, seed, **settings) -> (table, true values)`.
        grid: Lists of values by setting, for every combination of them; or a list of points.
        models: By name, each model's `kind` and constructor arguments, where they differ from the generating model's.
            A model may also have its own `sampler` and `effects`, and `by`: a column with one fit for each value.
            A function of the table may stand for a model, or for its `kind`. It returns a model of your own, or a rival
            estimator's answer, as in `{"ate": (estimate, lower, upper)}`.
        replications: For each grid point. The default is 100.
        seed: With the grid point and its index, this alone decides a replication. The default is 0.
        sampler: The chains, draws, warmup, thin and method of `sample`.
        effects: The family's options of `effects`.
        quantities: The names to score, whole or up to the bracket. The default is all that have a true value.
        calibrate: Draw the truth from each model's prior, and test that its ranks among the draws are uniform.
        level: Of the intervals. The default is 0.95.
        out: A folder for the results. The same call resumes a study that was stopped.
        force: Replace a different study in that folder, once this one is finished.
        workers: Run on a local Dask cluster of this many processes.
        scheduler: Run on an existing Dask cluster: its address, the cluster, or a client of it.
        batch: Replications that are sampled, and saved, together. It does not change the results.
        device: "cpu" or "gpu". The default is a GPU where there is one.
        progress: Whether to show a bar on standard error. The default does so in a terminal.
    """
    given: dict[str, Any] = {
        "grid": grid,
        "models": models,
        "replications": replications,
        "seed": seed,
        "sampler": sampler,
    }
    given |= {"effects": effects, "quantities": quantities, "calibrate": calibrate, "level": level}
    is_config = isinstance(simulate, os.PathLike) or (isinstance(simulate, str) and simulate.endswith(".toml"))
    config = read_toml(Path(str(simulate))) if is_config else {"simulate": simulate}
    plan = make_plan(config | {key: value for key, value in given.items() if value is not None})
    force, progress = check_flag("force", force), show_progress(progress)
    if out is not None and not isinstance(out, str | os.PathLike):
        raise InputError(f"out must be the path of a folder, not {out!r}.")
    _check_place(workers, scheduler)
    size = None if batch is None else check_count("batch", batch)
    if scheduler is None:
        with use_device(device):
            preview = preflight(plan)
            size = size or fits_at_a_time(not preview.chains or on_cpu())
        size = int(max(1, min(size, memory() / preview.memory / (workers or 1))))
        device = "cpu" if workers and not preview.chains else device
    else:  # the device is the workers', and need not exist here
        cpu = device is None or check_choice("device", device, DEVICES) == "cpu"
        size = size or fits_at_a_time(cpu)
        preview = preflight(plan)
    identity = {"config": plan.record(), "tables": preview.digest, "versions": versions()}

    folder = None if out is None else Path(out)
    with claim(folder) if folder else contextlib.nullcontext():
        working, tables = store.open_study(folder, identity, force) if folder else (None, [])
        tables += _run(plan, _remaining(plan, tables, size), working, device, workers, scheduler, progress)
        result = conclude(plan, tables)
        if folder and working:
            store.save_study(folder, working, result, identity)
    announce(result.warnings)
    return result


def _check_place(workers: Any, scheduler: Any) -> None:
    if workers is not None and scheduler is not None:
        raise InputError("Give either workers, to start a local cluster, or scheduler, to join one; not both.")
    if workers is not None and check_count("workers", workers) > (most := 4 * (os.cpu_count() or 1)):
        raise InputError(f"workers is {workers:,}, above this machine's limit of {most}: four for each core.")
    if workers is not None or scheduler is not None:
        cluster.check_dask()


def _remaining(plan: Plan, tables: list[pd.DataFrame], size: int) -> list[Batch]:
    done = {key for rows in tables for key in zip(rows["point"], rows["replication"], strict=True)}
    batches = []
    for point in range(len(plan.points)):
        left = [index for index in range(plan.replications) if (point, index) not in done]
        batches += [Batch(point, tuple(left[start : start + size])) for start in range(0, len(left), size)]
    return batches


def _run(
    plan: Plan,
    batches: list[Batch],
    folder: Path | None,
    device: str | None,
    workers: int | None,
    scheduler: Any,
    progress: bool,
) -> list[pd.DataFrame]:
    from tqdm import tqdm

    total = len(plan.points) * plan.replications
    if done := total - sum(len(batch.replications) for batch in batches):
        print(f"Resuming: {done:,} of {total:,} replications are done", file=sys.stderr)
    if batches and (workers is not None or scheduler is not None):
        finished = cluster.run_on_cluster(plan, batches, device, workers and min(workers, len(batches)), scheduler)
    else:
        finished = (_run_here(plan, batch, device) for batch in batches)
    tables, lost, failed = [], [], 0
    with contextlib.closing(finished), tqdm(total=total, initial=done, unit="replication", disable=not progress) as bar:
        for rows in finished:
            if isinstance(rows, BaseException):
                lost.append(rows)
                continue
            if folder:
                store.save_batch(folder, rows)
            tables.append(rows)
            if failed := failed + int(rows["error"].notna().sum()):
                bar.set_postfix(failed=failed, refresh=False)
            bar.update(rows["replication"].nunique())
    if lost:
        raise cluster.interruption(lost, len(batches)) from lost[0]
    return tables


def _run_here(plan: Plan, batch: Batch, device: str | None) -> pd.DataFrame | BaseException:
    try:
        return run_batch(plan, batch, device)
    except Exception as error:  # a smaller grid point may still fit
        if not is_fault_of_machine(error):
            raise
        traceback.clear_frames(error.__traceback__)  # they hold the batch's arrays
        return error
