import itertools
import json
import signal

import numpy as np
import pytest

import jaxroy as jr
from jaxroy.cli import main
from jaxroy.inference import checkpoint as module
from jaxroy.inference.checkpoint import Checkpoint, open_checkpoint
from jaxroy.mcmc import driver
from jaxroy.mcmc.driver import run_chains, schedule
from tests.mcmc.walker import walker
from tests.processes import running, wait_until

CONFIG = """
[simulate]
n = 400
seed = 1

[model]
kind = "roy"
outcome = "y ~ x1 + x2"
selection = "d ~ x1 + x2 + z"
nu = inf

[sampler]
draws = 5000
thin = 4

[effects]
qte = []
"""
DRAWS = 35  # two chunks of warm-up and four of draws


def interrupt(checkpoint, sampler, chunks):
    list(itertools.islice(checkpoint.chunks(sampler, 0, schedule(sampler, DRAWS, None, 1), sampler.states), chunks))


def assert_same(result, expected):
    np.testing.assert_array_equal(result.positions, expected.positions)
    np.testing.assert_array_equal(result.stats["iteration"], expected.stats["iteration"])


@pytest.fixture
def chunks_run(monkeypatch):
    """How many chunks each stage really ran."""
    counts = []

    def counting(sampler, seed, clocks, states):
        counts.append(len(clocks))
        return driver.run_chunks(sampler, seed, clocks, states)

    monkeypatch.setattr(module, "run_chunks", counting)
    return counts


@pytest.mark.parametrize("done", range(1, 7))
def test_a_run_resumes_after_any_chunk_without_repeating_work(x64, tmp_path, chunks_run, done):
    interrupt(Checkpoint(tmp_path, {}, interval=0), walker(), done)
    resumed = run_chains(walker(), 0, DRAWS, chunks=Checkpoint(tmp_path, {}).chunks)
    assert_same(resumed, run_chains(walker(), 0, DRAWS))
    assert chunks_run == [6, 6 - done]


def test_several_chunks_in_one_save_and_a_second_sampler_are_restored(x64, tmp_path, chunks_run):
    first = Checkpoint(tmp_path, {}, interval=1e6)
    interrupt(first, walker(), 6)
    interrupt(first, walker(9.0), 4)  # only its first chunk is saved
    second = Checkpoint(tmp_path, {})
    for centre in (0.0, 9.0):
        assert_same(run_chains(walker(centre), 0, DRAWS, chunks=second.chunks), run_chains(walker(centre), 0, DRAWS))
    assert chunks_run == [6, 6, 0, 5]


def test_the_saved_tuning_is_used_where_a_new_machine_tunes_differently(x64, tmp_path):
    interrupt(Checkpoint(tmp_path, {}, interval=0), walker(1.0), 3)
    resumed = run_chains(walker(1.0001), 0, DRAWS, chunks=Checkpoint(tmp_path, {}).chunks)
    assert_same(resumed, run_chains(walker(1.0), 0, DRAWS))


@pytest.mark.parametrize("name", ["states", "tuning", "draws2"])
@pytest.mark.parametrize("keep", [0, 0.5, None])
def test_a_damaged_checkpoint_costs_time_but_not_the_draws(x64, tmp_path, name, keep):
    interrupt(Checkpoint(tmp_path, {}, interval=0), walker(), 4)
    path = tmp_path / f"stage0-{name}.npz"
    path.unlink() if keep is None else path.write_bytes(path.read_bytes()[: int(keep * path.stat().st_size)])
    resumed = run_chains(walker(), 0, DRAWS, chunks=Checkpoint(tmp_path, {}).chunks)
    assert_same(resumed, run_chains(walker(), 0, DRAWS))


@pytest.mark.parametrize("change", ["data", "model.nu", "sampler.seed"])
def test_another_runs_checkpoint_is_refused_unless_it_is_to_be_replaced(x64, tmp_path, roy_table, change):
    options = roy_table.attrs["model"]
    interrupt(open_checkpoint(tmp_path, jr.roy(roy_table, **options), {"seed": 0}), walker(), 1)
    (tmp_path / "notes.txt").write_text("mine")
    table = roy_table.assign(y=roy_table.y + 1e-9) if change == "data" else roy_table
    other = jr.roy(table, **options | ({"nu": 5} if change == "model.nu" else {})), {"seed": int("seed" in change)}
    with pytest.raises(jr.InputError, match=f"differs in {change}\\."):
        open_checkpoint(tmp_path, *other)
    open_checkpoint(tmp_path, *other, replace=True)
    assert [path.name for path in tmp_path.iterdir()] == ["notes.txt"]


@pytest.mark.cpu
def test_a_fit_survives_sigkill_and_then_sigterm_with_the_same_draws(tmp_path, roy_table, capsys, chunks_run):
    (config := tmp_path / "fit.toml").write_text(CONFIG)
    out = tmp_path / "out"
    command, states = ["fit", str(config), "--out", str(out), "--no-report"], out / "checkpoint" / "stage0-states.npz"
    unbroken = jr.sample(jr.roy(roy_table, **roy_table.attrs["model"]), draws=5000, thin=4)

    with running(*command) as process:
        wait_until(states.exists, process)
        process.kill()
        assert process.wait() == -signal.SIGKILL
    saved = states.read_bytes()
    with running(*command) as process:
        wait_until(lambda: states.read_bytes() != saved, process)
        process.terminate()
        assert process.wait() == -signal.SIGTERM
        assert "Stopped at a checkpoint" in process.stderr.read()
    assert not (out / "run.json").exists()

    assert main([*command, "--device", "cpu"]) == 0
    assert "Resuming" in capsys.readouterr().err
    assert chunks_run[0] <= 18  # of 20
    for name, draws in jr.load(out).draws.items():
        np.testing.assert_array_equal(draws, unbroken.draws[name])
    assert json.loads((out / "run.json").read_text())["device"]["platform"] == "cpu"
    assert {path.name for path in out.iterdir()} == {"effects.csv", "posterior.nc", "run.json", "summary.csv"}
    assert main(command) == 2  # a finished run is not replaced
