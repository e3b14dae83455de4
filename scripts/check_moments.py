#!/usr/bin/env python
"""The second engine on the default device: its compiled bootstrap against NumPy's, and the plain calls' times.

The plain calls solve once, on the host, whatever the device. Only the bootstrap, which solves for every draw, compiles.
"""

import argparse
import contextlib
import importlib.util
import sys
import time
import warnings
from collections.abc import Iterator
from typing import Any
from unittest import mock

import numpy as np

import jaxroy as jr
from jaxroy.data.survey import Survey
from jaxroy.models.parts.design_based.control_functions import PROBIT, Choices
from jaxroy.moments import backend, bootstrap
from jaxroy.moments.influence import linearise
from jaxroy.runtime.devices import host_cores

_TERMS = 8


def choices(rows: int) -> Choices:
    rng = np.random.default_rng(0)
    z = rng.standard_normal((rows, _TERMS))
    return Choices(np.sign(z.mean(axis=1) + rng.standard_normal(rows)), z, np.ones(rows))


def program(rows: int = 1000, draws: int = 256) -> tuple[Any, tuple[Any, ...]]:
    """What the bootstrap compiles, and its arguments."""
    shared = choices(rows), np.ones(rows), np.arange(rows), np.zeros((_TERMS, _TERMS)), np.zeros(_TERMS)
    return bootstrap.solver(PROBIT), (shared, np.ones((draws, rows)), np.zeros((draws, _TERMS)))


@contextlib.contextmanager
def timed(what: str) -> Iterator[None]:
    began = time.perf_counter()
    yield
    print(f"{time.perf_counter() - began:8.2f} s  {what}", flush=True)


def bootstraps_agree(rows: int, draws: int) -> bool:
    data, survey = choices(rows), Survey(np.ones(rows))
    influence = linearise(PROBIT, data, survey, np.zeros(_TERMS))

    def run() -> np.ndarray:
        return bootstrap.bootstrap_draws(PROBIT, data, survey, influence, draws, np.random.default_rng(0))

    with mock.patch.object(bootstrap, "batch_size", return_value=min(draws, 500)):  # so both get the same weights
        with (
            mock.patch.object(backend, "uses_jax", return_value=False),
            timed(f"{draws:,} probits of {rows:,} rows, on NumPy"),
        ):
            expected = run()
        with backend.on_jax():
            run()
            with timed("the same, compiled and warm"):
                return bool(np.allclose(run(), expected, atol=1e-7))


def plain_fits(rows: int, count: int) -> None:
    tables = [jr.simulate("roy", n=rows, seed=seed) for seed in range(count)]
    with timed(f"the plain Roy call on {count:,} times {rows:,} rows, with its checks"):
        jr.sample_many(jr.roy(table, "y ~ x1 + x2", "d ~ x1 + x2 + z") for table in tables)


def plain_study(rows: int, count: int) -> None:
    """A small fit is mostly Python, so it takes processes to share such fits among the cores."""
    workers = min(host_cores(), count // 32)
    if workers and importlib.util.find_spec("distributed"):
        with timed(f"a study of as many, with their tables and effects, on {workers} workers that it starts"):
            jr.study(
                {"kind": "roy", "n": rows}, models={"plain": {"errors": "auto"}}, replications=count, workers=workers
            )


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=1000, help="rows, draws and fits; the large table has its square")
    size = parser.parse_args(argv).size
    warnings.simplefilter("ignore", jr.JaxroyWarning)
    if not (agree := bootstraps_agree(size, size)):
        print("FAILED: the compiled bootstrap's draws are not NumPy's.")
    plain_fits(size**2, 1)
    plain_fits(size, size)
    plain_study(size, size)
    return int(not agree)


if __name__ == "__main__":
    sys.exit(main())
