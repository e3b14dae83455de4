"""Double precision, which holds while jaxroy computes and only then."""

import contextlib
import sys
from collections.abc import Iterator


@contextlib.contextmanager
def float64() -> Iterator[None]:
    """Double precision and the disk cache inside the block (or decorated function); the caller's settings return."""
    import jax

    from jaxroy.runtime.cache import compilation_cache

    with compilation_cache(), jax.enable_x64(True):
        yield


@contextlib.contextmanager
def float64_if_jax() -> Iterator[None]:
    """`float64` around a model's own functions, without importing JAX for a model that runs on NumPy alone.

    A module that computes with JAX imports it at its top, or else opens `float64` itself.
    """
    with float64() if "jax" in sys.modules else contextlib.nullcontext():
        yield
