"""Work shared among the cores of one machine."""

import collections
import contextlib
import functools
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import threadpoolctl

from jaxroy.runtime.devices import cores, host_cores

_NUMPY_THREADS = 4  # more only queue for the interpreter's lock, and are slower
_lock = threading.Lock()
_open_blocks = 0
_undo = contextlib.ExitStack()


@contextlib.contextmanager
def serial_blas() -> Iterator[None]:
    """One thread for NumPy's linear algebra. On small matrices more only spin, and take the cores from XLA.

    The setting is the whole process's, so the first block to open changes it, and the last to close puts it back.
    """
    global _open_blocks
    with _lock:
        if not _open_blocks:
            _undo.enter_context(_thread_pools().limit(limits=1, user_api="blas"))
        _open_blocks += 1
    try:
        yield
    finally:
        with _lock:
            _open_blocks -= 1
            if not _open_blocks:
                _undo.close()


@functools.cache
def _thread_pools() -> threadpoolctl.ThreadpoolController:
    import scipy.special  # noqa: F401  # SciPy has a BLAS of its own, and only those that are loaded are found

    return threadpoolctl.ThreadpoolController()


def with_settings(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` under the caller's JAX settings, which belong to a thread, on whichever thread it runs."""
    if "jax" not in sys.modules:
        return function
    import jax

    device, x64 = jax.default_device.value, jax.enable_x64.value

    def run(*arguments: Any) -> Any:
        with jax.enable_x64(x64), jax.default_device(device):
            return function(*arguments)

    return run


def side_by_side(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """A compiled `function` of each item, as NumPy arrays."""
    import jax

    return on_each_core(lambda item: jax.tree.map(np.asarray, function(item)), items, cores())


def on_each_core(function: Callable[[Any], Any], items: Sequence[Any], most: int | None = None) -> list[Any]:
    """`function` of each item. Each of a few cores, or of `most`, takes the next item as it comes free."""
    results: list[Any] = [None] * len(items)
    waiting = collections.deque(enumerate(items))

    def work() -> None:
        try:
            while (job := _next(waiting)) is not None:
                results[job[0]] = function(job[1])
        finally:
            waiting.clear()  # after an error or an interrupt, the other threads stop too

    count = min(most or _NUMPY_THREADS, host_cores(), len(items))
    others = [_helpers().submit(with_settings(work)) for _ in range(count - 1)]
    try:
        work()
    finally:
        for other in others:
            if not other.cancel():  # one that has not started has nothing left to do, so nested calls cannot deadlock
                other.result()
    return results


@functools.cache
def _helpers() -> ThreadPoolExecutor:
    """Kept between calls, since starting a thread takes as long as a batch of a small likelihood."""
    return ThreadPoolExecutor(max(host_cores() - 1, 1), "jaxroy")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_helpers.cache_clear)  # a child has none of its parent's threads


def _next(waiting: collections.deque) -> Any:
    try:
        return waiting.popleft()
    except IndexError:
        return None
