import importlib
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest


@pytest.fixture
def count(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "scripts")
    counter = importlib.import_module("count_launches").count
    return lambda function: counter(jax.jit(function).lower(np.ones(4000, np.float32)).compile().as_text())


def test_a_known_loop_counts_in_full_and_an_open_one_once(count):
    few, more = (count(lambda x, n=n: jax.lax.fori_loop(0, n, lambda _, y: jnp.sin(y), x)) for n in (10, 110))
    assert more["launches"] - few["launches"] == 200  # the sine, and the loop's counter
    assert few["open_loops"] == few["transfers"] == 0
    assert count(lambda x: jax.lax.while_loop(lambda y: y[0] > 0.1, jnp.sin, x))["open_loops"] == 1


def test_a_callback_is_a_transfer(count):
    assert count(lambda x: jax.pure_callback(np.sin, x, x))["transfers"] == 1
