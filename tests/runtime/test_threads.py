"""Work shared among the cores."""

import multiprocessing
import sys

import jax
import pytest
import threadpoolctl

import jaxroy as jr
from jaxroy.runtime.threads import serial_blas, side_by_side

pytestmark = pytest.mark.usefixtures("x64")


def test_work_on_several_threads_keeps_its_order_its_precision_and_its_errors():
    results = side_by_side(lambda k: jax.numpy.float64(k) + 1e-12, range(50))
    assert results == [k + 1e-12 for k in range(50)]
    with pytest.raises(ZeroDivisionError):
        side_by_side(lambda k: 1 / (k - 30), range(50))


def blas_threads():
    return {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"}


def test_blocks_that_overlap_as_in_a_thread_pool_give_blas_its_threads_back():
    first, second = serial_blas(), serial_blas()
    with threadpoolctl.threadpool_limits(2, "blas"):
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert blas_threads() == {1}
        second.__exit__(None, None, None)
        assert blas_threads() == {2}


def fit_one(seed):
    table = jr.simulate("tobit", seed=seed)
    return jr.sample(jr.tobit(table, **table.attrs["model"])).converged


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_pool_is_told_the_remedy():
    with jr.float64():
        jax.numpy.ones(2).sum()
    with multiprocessing.get_context("fork").Pool(1) as pool, pytest.raises(RuntimeError, match='context."spawn"'):
        pool.apply_async(fit_one, (0,)).get(timeout=120)
