"""`sample`: from a model to a fit."""

import contextlib
import dataclasses
import inspect
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from jaxroy.data.errors import InputError
from jaxroy.data.options import check_choice, check_count, check_flag
from jaxroy.inference.fit import Fit, by_chain, run_checks, seeded
from jaxroy.inference.predictive_check import with_predictive_check
from jaxroy.inference.resources import check_memory
from jaxroy.models import custom
from jaxroy.models.findings import announce
from jaxroy.models.spec import Equations, Model, check_model
from jaxroy.runtime.precision import float64, float64_if_jax
from jaxroy.runtime.threads import on_each_core, serial_blas

if TYPE_CHECKING:
    from jaxroy.mcmc.compose import Block
    from jaxroy.mcmc.driver import Chunks

Runs = Mapping[int, tuple[Model, dict[str, Any]]]  # each model with its settings, by its place
Guard = Callable[[int], contextlib.AbstractContextManager[object]]  # swallows the fault of the run at that place
METHODS = ("auto", "gibbs", "nuts")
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
    blocks: "Mapping[str, Block] | Sequence[Block] | None" = None,
) -> Fit:
    """Draw from the model's posterior.

    A model of the means has independent draws, chains times draws of them, and needs no `warmup` or `thin`.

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
    settings, swept = check_settings(model, given), model
    if blocks is not None:
        from jaxroy.models.sweeps import with_blocks

        swept = with_blocks(model, blocks)
    fit = run_sampler(swept, settings, progress)
    announce(fit.findings[len(model.findings) :])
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
    if model.equations and settings["method"] != "auto":
        raise InputError(f'method="{settings["method"]}" samples a chain. {model.equations.no_likelihood}')
    check_memory(model, settings["chains"], settings["draws"])
    if (length := (settings["warmup"] or 0) + settings["draws"] * settings["thin"]) > _LONGEST_CHAIN:
        raise InputError(f"warmup + draws * thin is {length:,}, above the limit of {_LONGEST_CHAIN:,} for one chain.")
    return settings


def show_progress(progress: bool | None) -> bool:
    return sys.stderr.isatty() if progress is None else check_flag("progress", progress)


def run_sampler(model: Model, settings: dict[str, Any], progress: bool | None, chunks: "Chunks | None" = None) -> Fit:
    """By the model's engine. `chunks` may stand in for the driver's loop over a chain."""
    shown = show_progress(progress)
    if model.equations:
        return draw_independently(model, model.equations, settings)
    from jaxroy.inference.chains import run_chunks, tune_and_sample

    with float64():
        return with_predictive_check(tune_and_sample(model, settings, shown, chunks or run_chunks))


@float64_if_jax()
@serial_blas()
def draw_independently(model: Model, equations: Equations, settings: dict[str, Any]) -> Fit:
    began, shape = time.perf_counter(), (settings["chains"], settings["draws"])
    found = equations.draw(model, shape[0] * shape[1], seeded(settings["seed"], 0))
    draws, drawn = {name: found[name] for name in model.dims}, time.perf_counter()
    findings = (*model.findings, *run_checks(model, draws, seeded(settings["seed"], 5)))
    record = {"kernel": "independent draws", "estimator": equations.name, "warmup": 0, "stride": 1}
    seconds = {"sampling": drawn - began, "diagnostics": time.perf_counter() - drawn}
    return Fit(model, by_chain(draws, shape), {}, settings, record, (), findings, True, seconds)


def fit_each(fit: Callable[[int], Fit], runs: Runs, guard: Guard, most: int | None = None) -> Iterator[tuple[int, Fit]]:
    """`fit` of each run's place, on several cores where that is safe. One that fails is left to the guard."""

    def attempt(place: int) -> Fit | Exception:
        try:
            return fit(place)
        except Exception as error:
            return error

    # A user's own functions need not be safe on two threads, and NumPyro's handlers are not.
    ours = all(model.kind != custom.KIND and settings["method"] != "gibbs" for model, settings in runs.values())
    with serial_blas():
        results = on_each_core(attempt, list(runs), most if ours else 1)
    for place, result in zip(runs, results, strict=True):
        if isinstance(result, Fit):
            yield place, result
        else:
            with guard(place):
                raise result
