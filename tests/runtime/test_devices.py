"""What differs by device. The GPUs here are stand-ins that report a size and a place."""

import os
import sys
import types
from unittest import mock

import jax
import numpy as np
import pytest

import jaxroy as jr
from jaxroy.cli import fit, main, study
from jaxroy.inference.resources import use_device
from jaxroy.output.record import run_record
from jaxroy.runtime import devices
from jaxroy.runtime.batching import block_length
from jaxroy.runtime.programs import jit


def pretend_cards(monkeypatch, *stats):
    cards = [
        types.SimpleNamespace(platform="gpu", local_hardware_id=place, memory_stats=lambda one=one: one)
        for place, one in enumerate(stats)
    ]
    monkeypatch.setattr(devices, "devices", lambda: cards)


@pytest.mark.portable
def test_a_fused_product_and_sum_is_right_in_every_row(x64):
    """JAX 0.10.2 gets it wrong from row 16,384."""
    rng = np.random.default_rng(0)
    m, x = rng.standard_normal((3, 3)), rng.standard_normal((20_000, 3))

    def squares(m, x):
        return ((m @ x.T) ** 2).sum(0)

    np.testing.assert_allclose(jit(squares)(m, x), squares(m, x), rtol=1e-10)


@pytest.mark.portable
def test_a_gpu_program_asks_for_deterministic_operations_by_a_name_that_xla_knows(monkeypatch):
    pretend_cards(monkeypatch, None)
    with mock.patch.object(jax, "jit", wraps=jax.jit) as spy:
        assert jit(lambda x: x + 1)(1) == 2
    assert spy.call_args.kwargs["compiler_options"] == {"xla_gpu_exclude_nondeterministic_ops": True}


@pytest.mark.parametrize(("gibibytes", "scale"), [([0.1], 1), ([3], 4), ([11], 16), ([60, 11], 16), ([105], 64)])
def test_blocks_follow_the_smallest_cards_memory(monkeypatch, gibibytes, scale):
    pretend_cards(monkeypatch, *({"bytes_limit": int(size * 2**30)} for size in gibibytes))
    assert block_length(2**20, 64) == 64 * scale


def test_a_card_that_reports_no_memory_is_taken_for_a_small_one(monkeypatch):
    pretend_cards(monkeypatch, None)
    assert devices.block_scale() == 8


@pytest.mark.parametrize(("visible", "names"), [("", ["0", "1"]), ("3, GPU-8f6e", ["3", "GPU-8f6e"])])
def test_gpus_are_named_as_the_user_listed_them(monkeypatch, visible, names):
    pretend_cards(monkeypatch, None, None)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)
    assert devices.gpu_names() == names


@pytest.mark.parametrize("command", [fit, study])
def test_a_command_on_the_cpu_rules_out_cuda_before_jax_is_imported(monkeypatch, command):
    monkeypatch.setenv("JAX_PLATFORMS", "cuda")
    monkeypatch.delitem(sys.modules, "jax")
    monkeypatch.setattr(command, "run", lambda arguments: os.environ["JAX_PLATFORMS"])
    assert main([command.__name__.rpartition(".")[2], "config.toml", "--device", "cpu"]) == "cpu"


def test_a_broken_cuda_is_not_reported_as_a_missing_cpu(monkeypatch):
    monkeypatch.setattr(jax, "local_devices", mock.Mock(side_effect=RuntimeError("Unable to initialize 'cuda'")))
    with pytest.raises(jr.InputError, match="Set JAX_PLATFORMS=cpu.*initialize 'cuda'"), use_device("cpu"):
        pass


def test_a_plain_call_beside_a_card_never_starts_it_and_is_recorded_as_the_cpus(monkeypatch, roy_table):
    with jr.float64():
        monkeypatch.setattr(devices, "devices", mock.Mock(side_effect=AssertionError("the card was started")))
        (found,) = jr.sample_many([jr.roy(roy_table, "y ~ x1 + x2", "d ~ x1 + x2 + z")])
        assert run_record(found, {})["device"] == {"platform": "cpu", "kind": "cpu", "count": 1}
