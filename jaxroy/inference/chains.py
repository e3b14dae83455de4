"""From a likelihood to a fit, by the first engine: tune a sampler, run its chains, and judge them."""

import time
from typing import Any

import numpy as np

from jaxroy.inference import convergence
from jaxroy.inference.fit import Fit, by_chain, run_checks, seeded
from jaxroy.inference.robust.adjustment import robustify
from jaxroy.mcmc.background_compilation import compiling_in_background
from jaxroy.mcmc.driver import Chains, Chunks, Sampler, run_chains, run_chunks
from jaxroy.mcmc.retry import run_with_retries
from jaxroy.models.spec import Model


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
    return seeded(settings["seed"], 0)


def assemble(
    model: Model, settings: dict[str, Any], sampler: Sampler, result: Chains, seconds: dict[str, float]
) -> Fit:
    """Name the draws, judge them as sampled, and adjust them if the model is robust."""
    began = time.perf_counter()
    shape = result.positions.shape[:2]
    positions = result.positions.reshape(shape[0] * shape[1], -1)
    pooled = model.family.constrain(model, positions)
    sampled = by_chain(pooled, shape)
    converged, findings = convergence.convergence(model, sampled, result.stats)
    rng = seeded(settings["seed"], 5)
    robustness, peaks, nearest = robustify(model, sampler, positions, pooled, rng)
    modes = convergence.describe_modes(model, peaks, nearest, robustness.draws)
    findings += [*convergence.check_modes(modes, nearest is not None), *robustness.findings]
    findings += run_checks(model, robustness.draws, rng)
    warmup = sampler.warmup if settings["warmup"] is None else settings["warmup"]
    record = {"kernel": sampler.name, "warmup": warmup, "stride": sampler.stride, **sampler.facts}
    seconds = {**seconds, "diagnostics": time.perf_counter() - began}
    draws, unadjusted = by_chain(robustness.draws, shape), sampled if model.survey.robust else None
    found = (*model.findings, *findings)
    return Fit(
        model, draws, result.stats, settings, record, modes, found, converged, seconds, robustness.spreads, unadjusted
    )
