"""The disk cache: borrowed from JAX and given back, and pruned."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache.compilation_cache import reset_cache

import jaxroy as jr
from jaxroy.runtime import cache

pytestmark = pytest.mark.portable
FIND_FOLDER = cache.cache_folder
FOLDER, SECONDS = "jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """Stands for jaxroy's cache folder. Even the quickest program is kept, and any warning of JAX's is an error."""
    monkeypatch.setattr(cache, "cache_folder", lambda: tmp_path)
    before = dict(jax.config.values)
    jax.config.update(SECONDS, 0.0)
    with warnings.catch_warnings(action="error"):
        yield tmp_path
    for name in (FOLDER, SECONDS):
        jax.config.update(name, before[name])
    reset_cache()


def compile_one(length=3):
    assert jax.jit(lambda x: x + 1)(np.zeros(length)).tolist() == [1] * length


def entries(folder):
    return sorted(folder.glob("jit*-cache"))


@pytest.mark.parametrize("seconds", [1.0, 0.0])
def test_no_setting_outlasts_the_block_even_after_an_error(seconds):
    jax.config.update(SECONDS, seconds)
    before = dict(jax.config.values)
    with pytest.raises(ZeroDivisionError), jr.float64(), jr.float64():
        raise ZeroDivisionError
    assert dict(jax.config.values) == before


def test_every_thread_uses_the_cache_inside_the_block_and_none_after_it(folder):
    with jr.float64(), ThreadPoolExecutor(1) as thread:
        thread.submit(jr.float64()(compile_one), 1).result()
        thread.submit(compile_one, 2).result()
    compile_one(3)
    assert len(entries(folder)) == 2


def test_loading_a_program_prints_nothing(capfd):
    for _ in range(2):
        with jr.float64():
            compile_one()
    assert capfd.readouterr().err == ""


def test_a_users_own_cache_is_used_though_set_after_a_call(folder):
    with jr.float64():
        compile_one(1)
    jax.config.update(FOLDER, str(folder / "own"))
    with jr.float64():
        compile_one(2)
    assert len(entries(folder)) == len(entries(folder / "own")) == 1
    assert jax.config.values[FOLDER] == str(folder / "own")


def test_a_cache_set_inside_the_block_stays_set(folder):
    with jr.float64():
        jax.config.update(FOLDER, str(folder / "own"))
    assert jax.config.values[FOLDER] == str(folder / "own")


def test_the_oldest_programs_are_pruned_and_the_users_files_are_safe(folder, monkeypatch):
    monkeypatch.setenv("JAXROY_CACHE", str(folder))
    monkeypatch.setattr(cache, "cache_folder", FIND_FOLDER.__wrapped__)
    (other := folder / "survey-cache").write_bytes(bytes(200_000))
    jr.float64()(compile_one)(1)
    (first,) = entries(folder / "programs")
    monkeypatch.setattr(cache, "_MOST_BYTES", int(1.5 * first.stat().st_size))
    jr.float64()(compile_one)(2)
    assert other.exists() and not first.exists() and len(entries(folder / "programs")) == 1
