"""Programs written against the last release keep working."""

import importlib
import json
import math
from pathlib import Path

import jax
import pytest

import jaxroy as jr
from tests.interface import interface

RELEASED = json.loads((Path(__file__).parent / "released.json").read_text())
CHANGED_DEFAULTS = {}  # since that release, by function. Each has an upgrade step in the changelog


def test_every_released_argument_flag_field_and_import_is_still_there(roy_fit):
    now, changed = interface(roy_fit), {}
    for function, arguments in RELEASED["arguments"].items():
        for name, (default, place) in arguments.items():
            assert now["arguments"][function][name][1] == place, f"{name} of {function}"
            if now["arguments"][function][name][0] != default:
                changed.setdefault(function, set()).add(name)
    assert changed == CHANGED_DEFAULTS
    for owner, names in RELEASED["names"].items():
        assert set(names) <= set(now["names"][owner]), owner


def test_the_tables_keep_their_columns(roy_fit):
    columns = "mean sd lower median upper mcse ess_bulk ess_tail r_hat inefficiency p_positive note"
    assert set(jr.summary(roy_fit)) == set(columns.split())
    assert set(jr.effects(roy_fit)) == {*columns.split(), "support_lower", "support_upper"}


@pytest.mark.parametrize("kind", ["roy", "panel_roy", "tobit", "twfe"])
def test_a_familys_sweep_and_blocks_return_a_state_alone(x64, kind):
    blocks = importlib.import_module(f"jaxroy.models.{kind}.blocks")
    table = jr.simulate(kind)
    model = getattr(jr, kind)(table, **table.attrs["model"] | ({} if kind == "tobit" else {"nu": math.inf}))
    key, position = jax.random.key(0), jr.log_density(model)[1]
    state = jax.eval_shape(blocks.GIBBS.start, key, position, model.data)
    own = [block for block in vars(blocks).values() if getattr(block, "__module__", "") == blocks.__name__]
    names = [block.__name__ for block in own if getattr(block, "__name__", "").startswith("draw_")]
    for block in (blocks.sweep, *(getattr(blocks, name) for name in names)):
        assert type(jax.eval_shape(block, key, state, model.data)) is type(state)
    assert jax.eval_shape(blocks.GIBBS.position, state, model.data).shape == position.shape
    assert model.family.constrain(model, position[None]).keys() == model.dims.keys()
