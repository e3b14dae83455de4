"""Compiling a sampler's program on a second thread while it is still being tuned. Both take seconds on a first run."""

import contextlib
import contextvars
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

from jaxroy.mcmc.driver import Clock, Sampler, run_chunks
from jaxroy.mcmc.runtime import with_settings

_WORKER: contextvars.ContextVar[ThreadPoolExecutor | None] = contextvars.ContextVar("worker", default=None)


@contextlib.contextmanager
def compiling_ahead() -> Iterator[None]:
    """Inside this block `expect` has an effect. Leaving it waits for the compiler."""
    with ThreadPoolExecutor(1) as worker:
        token = _WORKER.set(worker)
        try:
            yield
        finally:
            _WORKER.reset(token)


def expect(stand_in: Sampler) -> None:
    """Say that the driver will soon run a sampler of this shape. A failure here shows when the real one runs."""
    if (worker := _WORKER.get()) is not None:
        worker.submit(with_settings(_run_no_steps), stand_in)


def _run_no_steps(sampler: Sampler) -> None:
    next(run_chunks(sampler, 0, [Clock(0, 0, 1, 0)], sampler.states))
