import jax
import numpy as np
import pytest

import jaxroy as jr
from jaxroy.runtime import mappings
from jaxroy.runtime.batching import map_draws


@pytest.fixture
def clearings(tmp_path, monkeypatch):
    calls = []
    for name, value in (("_MAPPINGS", tmp_path / "maps"), ("_LIMIT", tmp_path / "limit"), ("_PAUSE", 0), ("_left", 0)):
        monkeypatch.setattr(mappings, name, value)
    monkeypatch.setattr(jax, "clear_caches", lambda: calls.append(None))
    return calls


@pytest.mark.parametrize(("count", "limit", "clears"), [(5000, "10000\n", 0), (7000, "10000\n", 1), (7000, None, 0)])
def test_programs_are_let_go_only_near_the_limit_and_only_if_that_helps(tmp_path, clearings, count, limit, clears):
    (tmp_path / "maps").write_text("a mapping\n" * count)
    if limit:
        (tmp_path / "limit").write_text(limit)
    with jr.float64(), jr.float64():
        assert len(clearings) == clears


def test_the_guard_holds_inside_a_long_block(tmp_path, clearings):
    """As that of sample_many, a study or a user's own loop."""
    (tmp_path / "limit").write_text("10000")
    with jr.float64():
        (tmp_path / "maps").write_text("a mapping\n" * 7000)
        assert map_draws(abs, np.array([-1.0])).tolist() == [1]
    assert len(clearings) == 1
