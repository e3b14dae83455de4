"""Work shared among the cores."""

import multiprocessing
import sys

import jax
import numpy as np
import pytest
import threadpoolctl

import jaxroy as jr
from jaxroy.runtime.row_blocks import stack_of_blocks, sum_of_blocks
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


@pytest.mark.parametrize("rows", [0, 5, 8192, 50_001])
def test_a_pass_in_blocks_gives_the_whole_tables_answer_on_any_number_of_cores(rows, monkeypatch):
    x, sums = np.random.default_rng(0).standard_normal((rows, 3)), []
    for count in (1, 3):
        monkeypatch.setattr("jaxroy.runtime.threads.host_cores", lambda count=count: count)
        sums.append(sum_of_blocks(lambda some: x[some].T @ x[some], rows))
        np.testing.assert_array_equal(stack_of_blocks(lambda some: 2 * x[some], rows), 2 * x)
    np.testing.assert_array_equal(*sums)
    np.testing.assert_allclose(sums[0], x.T @ x, atol=1e-8)
