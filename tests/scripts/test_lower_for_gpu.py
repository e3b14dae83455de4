import dataclasses

import jax
import numpy as np
import pytest

from jaxroy.inference.sampling import METHODS
from jaxroy.mcmc.driver import stepwise
from jaxroy.models import FAMILIES
from jaxroy.models.roy.linear import model as roy
from scripts import lower_for_gpu
from tests.mcmc.walker import position, walker


def test_the_default_sampler_lowers_for_cuda(x64):
    model = lower_for_gpu.build("roy", *lower_for_gpu.VARIANTS["roy"][-1])
    assert lower_for_gpu.lower_method(model, "auto", False) == "independence Metropolis"


@pytest.mark.slow
def test_every_method_of_every_family_lowers_for_cuda(capsys):
    assert lower_for_gpu.main([]) == 0, capsys.readouterr().out
    printed = capsys.readouterr().out
    pairs = {(kind, method) for kind in FAMILIES for method in METHODS} - {("heckman", "gibbs")}
    assert all(f"ok      {kind} {method}:" in printed for kind, method in pairs)


@pytest.mark.slow
def test_every_variant_fallback_and_study_program_lowers_for_cuda(capsys):
    assert lower_for_gpu.main(["--all"]) == 0, capsys.readouterr().out


def calling_numpy(key, state, centre, iteration, warmup):
    return jax.pure_callback(np.sin, state, state, vmap_method="sequential"), {}


def printing(key, state, centre, iteration, warmup):
    jax.debug.print("{}", state)
    return state, {}


@pytest.mark.parametrize("step", [calling_numpy, printing])
def test_a_host_callback_fails_the_check(monkeypatch, capsys, step):
    planted = dataclasses.replace(walker(chains=lower_for_gpu.CHAINS), advance=stepwise(step, position))
    monkeypatch.setattr(roy, "FAMILY", dataclasses.replace(roy.FAMILY, sampler=lambda *arguments: planted))
    assert lower_for_gpu.main(["roy"]) == 1
    assert "FAILED  roy auto" in (printed := capsys.readouterr().out) and "callback" in printed
