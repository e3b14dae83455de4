"""Running batches on Dask. Workers only compute; their results return to this process, which alone writes files."""

import contextlib
import logging
import sys
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from importlib import metadata
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxroy.data.errors import InputError
from jaxroy.inference.identity import differences, versions
from jaxroy.inference.resources import use_device
from jaxroy.runtime.devices import gpu_names
from jaxroy.studies.batch import Batch, run_batch
from jaxroy.studies.plan import Plan

if TYPE_CHECKING:
    from distributed import Client, SpecCluster

LOOPBACK = "127.0.0.1"


class StudyInterrupted(RuntimeError):
    """Some of the work was lost. What finished is kept, so the same call does the rest."""


def check_dask() -> None:
    try:
        import distributed  # noqa: F401
    except ImportError:
        raise InputError("Workers and schedulers need Dask: pip install 'jaxroy[dask]'.") from None


def local_cluster(workers: int, device: str | None = None) -> "SpecCluster":
    """Single-threaded workers that listen only on loopback, with no dashboard. They take the GPUs in turn."""
    from distributed import Nanny, Scheduler, SpecCluster

    cards = []
    if device != "cpu":
        with use_device(device):
            cards = gpu_names()
    shared = {"host": LOOPBACK, "dashboard": False, "dashboard_address": f"{LOOPBACK}:0"}  # health routes remain
    # Dask cannot spill what JAX holds, so a limit on memory would only pause a worker for good.
    options = shared | {"nthreads": 1, "memory_limit": 0, "silence_logs": logging.ERROR}
    return SpecCluster(
        {i: {"cls": Nanny, "options": options | {"env": _worker_environment(i, cards)}} for i in range(workers)},
        scheduler={"cls": Scheduler, "options": shared | {"port": 0}},
        silence_logs=logging.ERROR,
    )


def _worker_environment(place: int, cards: list[str]) -> dict[str, str]:
    if not cards:
        return {"JAX_PLATFORMS": "cpu"}
    # Without the second, the first process on a card takes most of its memory.
    return {"CUDA_VISIBLE_DEVICES": cards[place % len(cards)], "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}


def run_on_cluster(
    plan: Plan, batches: Sequence[Batch], device: str | None, workers: int | None, scheduler: Any
) -> Generator[pd.DataFrame | BaseException, None, None]:
    """Each batch's rows as it finishes, or what stopped it. Dask moves a dead worker's batches to the others."""
    from distributed import as_completed

    with _client(workers, scheduler, device) as client:
        expected = _libraries()
        finished = as_completed(
            [client.submit(_work, expected, plan, batch, device, pure=False) for batch in batches], loop=client.loop
        )
        for future in finished:
            try:
                outcome = future.exception() or future.result()  # so a task's own error is not raised here
            except (CancelledError, OSError):
                raise StudyInterrupted("The scheduler went away. The same command resumes the study.") from None
            if isinstance(outcome, InputError):
                raise outcome
            yield outcome


def interruption(errors: Sequence[BaseException], batches: int) -> StudyInterrupted:
    """What to say of the batches that were lost."""
    causes = dict.fromkeys(map(_cause, errors))
    return StudyInterrupted(
        f"{len(errors):,} of {batches:,} batches were lost. {' '.join(list(causes)[:3])} The rest are done, and the "
        "same command resumes the study. If memory ran out, give a smaller --batch or fewer workers."
    )


def _cause(error: BaseException) -> str:
    if (kind := type(error).__name__) == "KilledWorker":
        return "Workers died repeatedly, perhaps for lack of memory."
    return f"{kind}: {error}".rstrip(":. ") + "."


def _libraries() -> dict[str, str]:
    """The versions of all that a replication's table, draws and pickled rows depend on."""
    names = ("jaxlib", "blackjax", "numpyro", "numpy", "scipy", "pandas", "formulaic")
    python = "{}.{}".format(*sys.version_info)
    return {**versions(), "python": python, **{name: metadata.version(name) for name in names}}


def _work(expected: dict[str, str], plan: Plan, batch: Batch, device: str | None) -> pd.DataFrame:
    if changed := differences(expected, _libraries()):
        own, wanted = ({name: side.get(name) for name in changed} for side in (_libraries(), expected))
        raise InputError(f"A worker has the versions {own}, but the study has {wanted}. Make them agree.")
    return run_batch(plan, batch, device)


@contextlib.contextmanager
def _client(workers: int | None, scheduler: Any, device: str | None) -> Iterator["Client"]:
    """A client of a new local cluster, or of the user's, which is left running."""
    from distributed import Client

    with contextlib.ExitStack() as stack:
        if isinstance(scheduler, Client):
            yield scheduler
            return
        target = scheduler if workers is None else stack.enter_context(local_cluster(workers, device))
        try:
            client = stack.enter_context(Client(target, set_as_default=False))
        except (OSError, TypeError, ValueError) as error:
            raise InputError(f"Cannot join the Dask scheduler {target}: {error}") from None
        yield client
