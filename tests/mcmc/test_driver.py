import contextlib
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxroy as jr
from jaxroy.mcmc import driver
from jaxroy.mcmc.driver import Chains, SamplerError, join, run_chains, run_chunks, schedule
from jaxroy.mcmc.retry import run_with_retries
from jaxroy.mcmc.stacking import run_stacked, stacked_program
from jaxroy.models import FAMILIES
from tests.mcmc.walker import walker

pytestmark = pytest.mark.usefixtures("x64")


def test_warmup_is_discarded_and_thinning_keeps_every_third_transition():
    whole = run_chains(walker(), seed=0, draws=15 + 69, warmup=0)
    thinned = run_chains(walker(), seed=0, draws=23, thin=3)
    np.testing.assert_array_equal(thinned.positions, whole.positions[:, 15 + 2 :: 3])
    np.testing.assert_allclose(thinned.stats["iteration"][0], np.arange(16, 84, 3))  # the mean over the three
    np.testing.assert_array_equal(thinned.stats["energy"][0], np.arange(17, 84, 3))  # that of the last


def test_a_chain_depends_on_the_seed_but_not_on_the_other_chains():
    three, two = (run_chains(walker(chains=chains), 0, 12).positions for chains in (3, 2))
    np.testing.assert_allclose(three[:2], two, rtol=1e-12)
    assert not np.allclose(three[0], three[1])
    assert not np.allclose(three, run_chains(walker(), 1, 12).positions)


def test_a_run_restarts_from_the_states_after_any_chunk():
    sampler = walker()
    clocks = schedule(sampler, 25, None, 2)
    states, chunks = zip(*run_chunks(sampler, 0, clocks, sampler.states), strict=True)
    for done in range(1, len(clocks)):
        rest = [chunk for _, chunk in run_chunks(sampler, 0, clocks[done:], states[done - 1])]
        np.testing.assert_array_equal(join(rest).positions, join(chunks[done:]).positions)


@pytest.mark.parametrize(
    ("chains", "cores", "widths"), [(4, 2, [2, 2]), (3, 2, [1, 1, 1]), (5, 1, [5]), (2, 8, [1, 1])]
)
def test_the_cores_run_no_spare_chain(monkeypatch, chains, cores, widths):
    monkeypatch.setattr(driver, "cores", lambda: cores)
    sampler = walker(chains=chains)
    assert [len(keys) for keys, _ in driver.chunk_calls(sampler, 0, sampler.states)[1]] == widths


def test_only_the_doubtful_runs_are_repeated_and_a_guarded_fault_spoils_only_its_own():
    rounds, safer = [], walker(5.0)

    def run(waiting):
        rounds.append(list(waiting))
        return [Chains(sampler.arguments, {}) for sampler in waiting.values()]

    samplers = [walker(review=lambda draws: safer), walker(np.nan), walker(1.0, review=lambda draws: None)]
    finished = run_with_retries(samplers, run, guard=lambda place: contextlib.suppress(SamplerError))
    assert rounds == [[0, 1, 2], [0]]
    assert [(place, draws.positions[0]) for place, (_, draws) in finished.items()] == [(0, 5.0), (2, 1.0)]
    with pytest.raises(SamplerError):
        run_with_retries(samplers, run)


def test_a_value_that_is_not_finite_is_an_error():
    with pytest.raises(SamplerError, match="walk sampler"):
        run_chains(walker(np.nan), 0, 5)


def test_stacked_runs_equal_single_runs_though_their_schedules_and_shapes_differ():
    samplers = [walker(k, stride=1 + k % 3, warmup=7 * k, size=3 if k == 4 else 2) for k in range(11)]
    stacked = run_stacked(samplers, range(11), draws=25, thin=2)
    for seed, (sampler, result) in enumerate(zip(samplers, stacked, strict=True)):
        single = run_chains(sampler, seed, 25, thin=2)
        np.testing.assert_allclose(result.positions, single.positions, atol=1e-12)
        np.testing.assert_allclose(result.stats["iteration"], single.stats["iteration"])


def test_a_stacked_run_ignores_its_neighbours_and_their_number_compiles_nothing():
    alone = run_stacked([walker(1.0)], [5], 25)[0]
    program = stacked_program(walker().advance, 10)
    compiled = program._cache_size()
    broken, _, among = run_stacked([walker(np.nan), walker(stride=4), walker(1.0)], [3, 4, 5], 25)
    np.testing.assert_array_equal(among.positions, alone.positions)
    assert np.isnan(broken.positions).all()
    assert program._cache_size() == compiled


ON_TWO_DEVICES = """
import json, sys
import jax
import jaxroy as jr
from jaxroy.mcmc import driver
from tests.mcmc.walker import walker

used, compile_program = set(), driver._program

def watched(*shape):
    def run(*arguments):
        states, buffers = compile_program(*shape)(*arguments)
        used.add(tuple(shard.data.shape[0] for shard in buffers.positions.addressable_shards))
        return states, buffers
    return run

driver._program = watched
with jr.float64():
    walk = driver.run_chains(walker(), 0, 25).positions
kind, design, settings = json.loads(sys.argv[1])
table = jr.simulate(kind, **design)
fit = jr.sample(getattr(jr, kind)(table, **table.attrs["model"]), **settings)
draws = {name: value.tolist() for name, value in fit.draws.items()}
print(json.dumps({"shards": list(used), "walk": walk.tolist(), "draws": draws}))
"""


def on_one_and_two_devices(kind, design, **settings):
    done = subprocess.run(
        [sys.executable, "-c", ON_TWO_DEVICES, json.dumps([kind, design, settings])],
        env=os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=2", "JAX_PLATFORMS": "cpu"},
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    table = jr.simulate(kind, **design)
    return jr.sample(getattr(jr, kind)(table, **table.attrs["model"]), **settings), json.loads(done.stdout)


@pytest.mark.cpu
def test_three_chains_on_two_devices_give_the_draws_of_one_device():
    fit, sharded = on_one_and_two_devices("roy", {"n": 400, "seed": 1}, chains=3, draws=300)
    assert sharded["shards"] == [[2, 2]]  # three chains and a spare, two to a device
    np.testing.assert_allclose(sharded["walk"], run_chains(walker(), 0, 25).positions, atol=1e-12)
    for name, draws in fit.draws.items():
        assert draws.shape[:2] == (3, 300)
        np.testing.assert_allclose(sharded["draws"][name], draws, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "gibbs", "nuts"])
@pytest.mark.parametrize("kind", FAMILIES)
def test_every_sampler_shards(kind, method):
    """The runs are short, as a trajectory magnifies differences in rounding."""
    if (kind, method) == ("heckman", "gibbs"):
        pytest.skip("it has no sweep")
    fit, sharded = on_one_and_two_devices(kind, {}, chains=3, draws=4, warmup=0, method=method)
    assert sharded["shards"] == [[2, 2]]
    for name, draws in fit.draws.items():
        np.testing.assert_allclose(sharded["draws"][name], draws, rtol=1e-4, atol=1e-4)
