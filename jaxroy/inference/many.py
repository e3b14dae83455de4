"""`sample_many`: many models at once. A CPU's cores take whole fits, and an accelerator samples them in stacks."""

import contextlib
import dataclasses
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

from jaxroy.data.errors import InputError
from jaxroy.data.options import check_flag
from jaxroy.inference.fit import Fit
from jaxroy.inference.predictive_check import with_predictive_check
from jaxroy.inference.sampling import (
    Guard,
    Runs,
    check_settings,
    draw_independently,
    fit_each,
    method_for,
    show_progress,
)
from jaxroy.models.findings import announce
from jaxroy.models.spec import Model, check_model
from jaxroy.runtime.devices import cores, device_count, host_cores, on_cpu, platform
from jaxroy.runtime.precision import float64, float64_if_jax

if TYPE_CHECKING:
    from jaxroy.mcmc.compose import Block


@float64_if_jax()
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
    blocks: "Mapping[str, Block] | Sequence[Block] | None" = None,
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
    stacked = platform_of(listed) != "cpu" if stacked is None else check_flag("stacked", stacked)
    if blocks is not None:
        from jaxroy.mcmc.compose import blocks_of
        from jaxroy.models.sweeps import sweep_from, with_blocks

        blocks = blocks_of(sweep_from(blocks))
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
                    runs[place] = model if blocks is None else with_blocks(model, blocks), settings
            for place, fit in fit_together(runs, guard, stacked):
                with guard(place):
                    results[place] = with_predictive_check(dataclasses.replace(fit, model=listed[place]))
            bar.update(min(step, len(listed) - start))
    ordered = [results[place] for place in range(len(listed))]
    announce((note for place, result in enumerate(ordered) for note in _notes(place, result)), stacklevel=4)
    return ordered


def platform_of(models: Iterable[Model]) -> str:
    """Independent draws are the host's work, and asking JAX for its devices would start a card that they never use."""
    return "cpu" if all(model.equations for model in models) else platform()


def fits_at_a_time(cpu: bool) -> int:
    if cpu:
        return max(8, 2 * host_cores())
    from jaxroy.runtime.stacks import TALLEST_STACK

    return TALLEST_STACK * device_count()


def fit_together(runs: Runs, guard: Guard, stacked: bool) -> Iterator[tuple[int, Fit]]:
    """The fit of each model, by its place, under settings that differ only in the seed. One that fails is left out."""
    stack = {place: run for place, run in runs.items() if stacked and not run[0].equations}
    yield from _fit_apart({place: run for place, run in runs.items() if place not in stack}, guard)
    if stack:
        from jaxroy.inference.stacked import fit_in_stacks

        with float64():
            fits = list(fit_in_stacks(stack, guard))
        yield from fits


def _fit_apart(runs: Runs, guard: Guard) -> Iterator[tuple[int, Fit]]:
    def fit(place: int) -> Fit:
        model, settings = runs[place]
        if model.equations:
            return draw_independently(model, model.equations, settings)
        from jaxroy.inference.chains import tune_and_sample

        with float64():
            return tune_and_sample(model, settings)

    compiled = not all(model.equations for model, _ in runs.values()) and on_cpu()
    return fit_each(fit, runs, guard, cores() if compiled else None)


def _notes(place: int, result: Fit | Exception) -> list[str]:
    if isinstance(result, Exception):
        return [f"Model {place} has no fit, and its place holds its error. {type(result).__name__}: {result}"]
    return [f"Model {place}: {note}" for note in result.warnings[len(result.model.warnings) :]]
