"""`sample_many`: many models at once. A CPU's cores take whole fits, and an accelerator samples them in stacks."""

import contextlib
import dataclasses
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

from jaxroy.data.errors import InputError
from jaxroy.data.options import check_flag
from jaxroy.inference.chains import assemble, tune, tune_and_sample, tuning_rng
from jaxroy.inference.fit import Fit
from jaxroy.inference.predictive_check import with_predictive_check
from jaxroy.inference.sampling import check_settings, draw_independently, method_for, show_progress
from jaxroy.mcmc.adaptation.compiled.stacked import tune_together
from jaxroy.mcmc.compose import Block, blocks_of
from jaxroy.mcmc.driver import Chains, Sampler
from jaxroy.mcmc.methods import auto_from
from jaxroy.mcmc.retry import run_with_retries
from jaxroy.mcmc.stacking import run_stacked
from jaxroy.models import custom
from jaxroy.models.findings import announce
from jaxroy.models.spec import Model, check_model, standard_problem, standard_sampler
from jaxroy.models.sweeps import sweep_from, with_blocks
from jaxroy.runtime.devices import devices, on_cpu
from jaxroy.runtime.precision import float64
from jaxroy.runtime.stacks import TALLEST_STACK
from jaxroy.runtime.threads import on_each_core, serial_blas

Runs = Mapping[int, tuple[Model, dict[str, Any]]]  # each model with its settings, by its place
Guard = Callable[[int], contextlib.AbstractContextManager[object]]  # swallows the fault of the run at that place


@float64()
def sample_many(
    models: Iterable[Model],
    *,
    seed: int = 0,
    chains: int = 4,
    draws: int = 1000,
    warmup: int | None = None,
    thin: int = 1,
    method: str = "auto",
    progress: bool | None = None,
    blocks: Mapping[str, Block] | Sequence[Block] | None = None,
    stacked: bool | None = None,
) -> list[Fit | Exception]:
    """A fit for each model, in order. The arguments are those of `sample`, and model i has the seed `seed + i`.

    Models of one shape share a compiled program, and none affects another's draws. One that cannot be sampled gives a
    warning, and its place in the list holds its error.

    Args:
        stacked: Whether models of one shape are tuned and sampled as one stack, vmapped and sharded over the devices.
            The default does so on an accelerator. On a CPU it is faster that each core takes whole fits.
    """
    from tqdm import tqdm

    if isinstance(models, str | Mapping) or not isinstance(models, Iterable):
        raise InputError(f"sample_many needs a list of models, not a {type(models).__name__}.")
    listed = [check_model(f"Place {place} of sample_many's list", model) for place, model in enumerate(models)]
    given = {"seed": seed, "chains": chains, "draws": draws, "warmup": warmup, "thin": thin}
    if not listed:
        return []
    shared = check_settings(listed[0], given | {"method": method_for(method, blocks)})
    stacked = not on_cpu() if stacked is None else check_flag("stacked", stacked)
    sweep = None if blocks is None else blocks_of(sweep_from(blocks))
    results: dict[int, Fit | Exception] = {}

    @contextlib.contextmanager
    def guard(place: int) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            results[place] = error

    step = 4 * fits_at_a_time(not stacked)  # so many samplers and unnamed draws are in memory at a time
    with tqdm(total=len(listed), unit="fit", disable=not show_progress(progress)) as bar:
        for start in range(0, len(listed), step):
            runs = {}
            for place, model in enumerate(listed[start : start + step], start):
                with guard(place):
                    settings = check_settings(model, shared | {"seed": shared["seed"] + place})
                    runs[place] = with_blocks(model, sweep), settings
            for place, fit in fit_together(runs, guard, stacked):
                with guard(place):
                    results[place] = with_predictive_check(dataclasses.replace(fit, model=listed[place]))
            bar.update(min(step, len(listed) - start))
    ordered = [results[place] for place in range(len(listed))]
    announce((note for place, result in enumerate(ordered) for note in _notes(place, result)), stacklevel=4)
    return ordered


def fits_at_a_time(cpu: bool) -> int:
    return 8 if cpu else TALLEST_STACK * len(devices())


def fit_together(runs: Runs, guard: Guard, stacked: bool) -> Iterator[tuple[int, Fit]]:
    """The fit of each model, by its place, under settings that differ only in the seed. One that fails is left out."""
    stack = {place: run for place, run in runs.items() if stacked and not run[0].equations}
    yield from _fit_apart({place: run for place, run in runs.items() if place not in stack}, guard)
    yield from _fit_in_stacks(stack, guard) if stack else ()


def _fit_apart(runs: Runs, guard: Guard) -> Iterator[tuple[int, Fit]]:
    def attempt(run: tuple[Model, dict[str, Any]]) -> Fit | Exception:
        model, settings = run
        try:
            return draw_independently(model, model.equations, settings) if model.equations else tune_and_sample(*run)
        except Exception as error:
            return error

    # A user's own functions need not be safe on two threads, and NumPyro's handlers are not.
    ours = all(model.kind != custom.KIND and settings["method"] != "gibbs" for model, settings in runs.values())
    with serial_blas():
        results = on_each_core(attempt, list(runs.values())) if ours else list(map(attempt, runs.values()))
    for place, result in zip(runs, results, strict=True):
        if isinstance(result, Fit):
            yield place, result
        else:
            with guard(place):
                raise result


def _fit_in_stacks(runs: Runs, guard: Guard) -> Iterator[tuple[int, Fit]]:
    """A fit's seconds of tuning and of sampling are equal shares of the times that all took together."""
    began = time.perf_counter()
    samplers = _tune_in_stacks(runs, guard)
    places, tuned = list(samplers), time.perf_counter()

    def run_all(waiting: dict[int, Sampler]) -> Sequence[Chains | Exception]:
        settings = [runs[places[k]][1] for k in waiting]
        lengths = (settings[0][key] for key in ("draws", "warmup", "thin"))
        return run_stacked(list(waiting.values()), [own["seed"] for own in settings], *lengths)

    finished = run_with_retries(list(samplers.values()), run_all, lambda k: guard(places[k]))
    seconds = {"tuning": (tuned - began) / len(runs), "sampling": (time.perf_counter() - tuned) / len(runs)}
    for k, (sampler, result) in finished.items():
        fit, place = None, places[k]
        with guard(place):
            fit = assemble(*runs[place], sampler, result, seconds)
        if fit is not None:
            yield place, fit


def _tune_in_stacks(runs: Runs, guard: Guard) -> dict[int, Sampler]:
    """A model with a sampler of its own is tuned alone, and so is one that the compiled tuner gives up on."""
    problems, samplers = {}, {}
    for place, (model, settings) in runs.items():
        if settings["method"] == "auto" and model.family.sampler is standard_sampler:
            with contextlib.suppress(Exception):  # alone, it meets the same fault under its guard
                problems[place] = standard_problem(model)
    tuned = tune_together(problems, {place: runs[place][1]["seed"] for place in problems})
    for place, (model, settings) in runs.items():
        with guard(place):
            if place in tuned:
                samplers[place] = auto_from(problems[place], tuned[place], settings["chains"], tuning_rng(settings))
            else:
                samplers[place] = tune(model, settings)
    return samplers


def _notes(place: int, result: Fit | Exception) -> list[str]:
    if isinstance(result, Exception):
        return [f"Model {place} has no fit, and its place holds its error. {type(result).__name__}: {result}"]
    return [f"Model {place}: {note}" for note in result.warnings[len(result.model.warnings) :]]
