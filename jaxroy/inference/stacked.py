"""Likelihoods of one shape, tuned and sampled as one stack, which fills an accelerator."""

import contextlib
import time
from collections.abc import Iterator, Sequence

from jaxroy.inference.chains import assemble, tune, tuning_rng
from jaxroy.inference.fit import Fit
from jaxroy.inference.sampling import Guard, Runs, fit_each
from jaxroy.mcmc.adaptation.compiled.stacked import tune_together
from jaxroy.mcmc.driver import Chains, Sampler
from jaxroy.mcmc.methods import auto_from
from jaxroy.mcmc.retry import run_with_retries
from jaxroy.mcmc.stacking import run_stacked
from jaxroy.models.spec import standard_problem, standard_sampler


def fit_in_stacks(runs: Runs, guard: Guard) -> Iterator[tuple[int, Fit]]:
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
    ended = {places[k]: end for k, end in finished.items()}
    return fit_each(lambda place: assemble(*runs[place], *ended[place], seconds), {at: runs[at] for at in ended}, guard)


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
