"""`sample`: from a model to a fit."""

import dataclasses
import inspect
import sys
import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxroy.data.errors import InputError
from jaxroy.data.options import check_choice, check_count, check_flag
from jaxroy.inference import convergence
from jaxroy.inference.fit import Fit
from jaxroy.inference.instrument import check_instrument
from jaxroy.inference.predictive_check import with_predictive_check
from jaxroy.inference.resources import check_memory
from jaxroy.inference.robust.adjustment import robustify
from jaxroy.mcmc.background_compilation import compiling_in_background
from jaxroy.mcmc.compose import Block
from jaxroy.mcmc.driver import Chains, Chunks, Sampler, run_chains, run_chunks
from jaxroy.mcmc.methods import METHODS
from jaxroy.mcmc.retry import run_with_retries
from jaxroy.models.spec import Draws, Model, announce, check_model
from jaxroy.models.sweeps import with_blocks
from jaxroy.runtime.precision import float64

_LONGEST_CHAIN = 100_000_000  # random keys are indexed by a 32-bit count, and a kernel may take dozens of steps a draw


def sample(
    model: Model,
    *,
    seed: int = 0,
    chains: int = 4,
    draws: int = 1000,
    warmup: int | None = None,
    thin: int = 1,
    method: str = "auto",
    progress: bool | None = None,
    blocks: Mapping[str, Block] | Sequence[Block] | None = None,
) -> Fit:
    """Draw from the model's posterior.

    Args:
        seed: The same seed gives the same draws on the same machine and versions.
        chains: Independent chains, which are spread over the devices where there are several.
        draws: Draws kept from each chain.
        warmup: Transitions discarded first. The default suits the method.
        thin: Keep one draw in this many.
        method: "auto" is the tuned sampler, "gibbs" the source paper's, and "nuts" plain NUTS. All have one target.
        progress: Whether to show a bar on standard error. The default does so in a terminal.
        blocks: A Gibbs sweep to run in place of the model's own, as from `jr.blocks(model)`. It implies "gibbs".
    """
    model, method = check_model("sample", model), method_for(method, blocks)
    given = {"seed": seed, "chains": chains, "draws": draws, "warmup": warmup, "thin": thin, "method": method}
    fit = run_sampler(with_blocks(model, blocks), check_settings(model, given), progress)
    announce(fit.warnings[len(model.warnings) :])
    return dataclasses.replace(fit, model=model)


def method_for(method: str, blocks: object) -> str:
    if blocks is not None and check_choice("method", method, METHODS) == "nuts":
        raise InputError('blocks are a Gibbs sweep, so they need method="gibbs", not "nuts".')
    return method if blocks is None else "gibbs"


def check_settings(model: Model, given: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of `sample` that decide the draws, with its defaults filled in, if the machine can hold the run."""
    given = {name: parameter.default for name, parameter in inspect.signature(sample).parameters.items()} | dict(given)
    settings: dict[str, Any] = {
        "seed": check_count("seed", given["seed"], 0),
        "chains": check_count("chains", given["chains"]),
        "draws": check_count("draws", given["draws"]),
        "warmup": None if given["warmup"] is None else check_count("warmup", given["warmup"], 0),
        "thin": check_count("thin", given["thin"]),
        "method": check_choice("method", given["method"], METHODS),
    }
    check_memory(model, settings["chains"], settings["draws"])
    if (length := (settings["warmup"] or 0) + settings["draws"] * settings["thin"]) > _LONGEST_CHAIN:
        raise InputError(f"warmup + draws * thin is {length:,}, above the limit of {_LONGEST_CHAIN:,} for one chain.")
    return settings


def show_progress(progress: bool | None) -> bool:
    return sys.stderr.isatty() if progress is None else check_flag("progress", progress)


@float64()
def run_sampler(model: Model, settings: dict[str, Any], progress: bool | None, chunks: Chunks = run_chunks) -> Fit:
    return with_predictive_check(tune_and_sample(model, settings, show_progress(progress), chunks))


def tune_and_sample(model: Model, settings: dict[str, Any], progress: bool = False, chunks: Chunks = run_chunks) -> Fit:
    """Tune a sampler and run it, and again with a safer one for as long as the draws call for that."""
    run = settings["seed"], settings["draws"], settings["warmup"], settings["thin"], progress
    began = time.perf_counter()
    with compiling_in_background():
        sampler = tune(model, settings)
    tuned = time.perf_counter()
    sampler, result = run_with_retries([sampler], lambda waiting: [run_chains(waiting[0], *run, chunks=chunks)])[0]
    seconds = {"tuning": tuned - began, "sampling": time.perf_counter() - tuned}
    return assemble(model, settings, sampler, result, seconds)


def tune(model: Model, settings: dict[str, Any]) -> Sampler:
    """The sampler for these settings. It depends on nothing but the model and the seed."""
    return model.family.sampler(model, settings["method"], settings["chains"], tuning_rng(settings))


def tuning_rng(settings: dict[str, Any]) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(settings["seed"], spawn_key=(0,)))


def assemble(
    model: Model, settings: dict[str, Any], sampler: Sampler, result: Chains, seconds: dict[str, float]
) -> Fit:
    """Name the draws, judge them as sampled, and adjust them if the model is robust."""
    began = time.perf_counter()
    shape = result.positions.shape[:2]
    positions = result.positions.reshape(shape[0] * shape[1], -1)
    pooled = model.family.constrain(model, positions)
    sampled = _by_chain(pooled, shape)
    converged, notes = convergence.convergence(model, sampled, result.stats)
    rng = np.random.default_rng(np.random.SeedSequence(settings["seed"], spawn_key=(5,)))
    robustness, peaks, nearest = robustify(model, sampler, positions, pooled, rng)
    modes = convergence.describe_modes(model, peaks, nearest, robustness.draws)
    notes += convergence.mode_warnings(modes, nearest is not None) + model.family.check(model, pooled)
    iv, doubts = check_instrument(model, robustness.draws, rng)
    warnings = (*model.warnings, *notes, *robustness.warnings, *doubts)
    warmup = sampler.warmup if settings["warmup"] is None else settings["warmup"]
    record = {"kernel": sampler.name, "warmup": warmup, "stride": sampler.stride, **sampler.facts}
    seconds = {**seconds, "diagnostics": time.perf_counter() - began}
    draws, unadjusted = _by_chain(robustness.draws, shape), sampled if model.survey.robust else None
    return Fit(
        model,
        draws,
        result.stats,
        settings,
        record,
        modes,
        warnings,
        converged,
        seconds,
        robustness.spreads,
        unadjusted,
        iv,
    )


def _by_chain(pooled: Draws, shape: tuple[int, ...]) -> Draws:
    return {name: value.reshape(*shape, *value.shape[1:]) for name, value in pooled.items()}
