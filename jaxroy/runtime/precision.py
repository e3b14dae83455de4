"""Double precision, which holds while jaxroy computes and only then."""

import contextlib
import os
import sys
from collections.abc import Iterator

_computed_in: int | None = None  # the process in which JAX has started its threads


@contextlib.contextmanager
def float64() -> Iterator[None]:
    """Double precision and the disk cache inside the block (or decorated function); the caller's settings return."""
    global _computed_in
    import jax  # noqa: F401

    with float64_if_jax():
        _computed_in = os.getpid()
        yield


@contextlib.contextmanager
def float64_if_jax() -> Iterator[None]:
    """`float64` around a model's own functions, without importing JAX for a model that runs on NumPy alone.

    A module that computes with JAX imports it at its top, or else opens `float64` itself.
    """
    if "jax" not in sys.modules:
        yield
        return
    import jax

    from jaxroy.runtime.cache import compilation_cache
    from jaxroy.runtime.mappings import make_room

    if _computed_in not in (None, os.getpid()):
        raise RuntimeError(
            "This process was forked from one that had used JAX, whose threads a fork does not copy, so it would hang. "
            'Use jr.sample_many, or start the workers afresh: multiprocessing.get_context("spawn").Pool().'
        )
    make_room()
    with compilation_cache(), jax.enable_x64(True):
        yield
