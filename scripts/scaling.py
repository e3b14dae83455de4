#!/usr/bin/env python
"""How time and memory grow with rows, chains and covariates: of the likelihoods, and of the plain calls.

    python scripts/scaling.py [rows] [chains] [covariates] [periods] [specifications] [many] [memory]
                              [tenfold] [counties] [survey] [check]

Times are warm: a short run compiles each program first.
`specifications` times ten models of one table after a first fit, and then the same ten again; set JAXROY_CACHE=off.
`many` times `sample_many` on 200 data sets of 1,000 rows, beside a loop over the first 20 and a stack of the first 32.
`memory` gives the peak of a process that fits and then calls `effects`, `predict` and `loo`, with few and many draws.
`counties` and `survey` time a whole two-way fit and its effects: with state-by-year effects, and of a million people.
`tenfold` times the plain calls at two sizes. `check` gives the share of a warm fit that the sandwich's check takes.
`device` times large fits and many fits, to set a GPU beside JAX_PLATFORMS=cpu.
"""

import multiprocessing
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import Any
from unittest import mock

import numpy as np

import jaxroy as jr
from jaxroy.inference import sampling
from jaxroy.inference.robust.adjustment import robustify

SIZES = {"roy": 5000, "panel_roy": 500, "tobit": 5000, "twfe": 100}  # the smaller `n` of each family's design
MEMORY_SIZES = {"roy": 10_000, "panel_roy": 2500, "tobit": 10_000, "twfe": 1000}
COLUMNS = "outcome", "selection", "unit", "time", "cohort"  # all that a plain call is told


def simulated(kind: str, **design: Any) -> Any:
    table = jr.simulate(kind, **design)
    return getattr(jr, kind)(table, **table.attrs["model"])


def timed(model: Any, **settings: Any) -> tuple[float, float, str]:
    """Warm seconds, the smallest ESS, and the kernel that ran."""
    jr.sample(model, **settings | {"draws": 4, "warmup": 0})
    began = time.perf_counter()
    fit = jr.sample(model, **settings)
    seconds = time.perf_counter() - began
    return seconds, jr.summary(fit)[["ess_bulk", "ess_tail"]].min().min(), fit.sampler["kernel"]


def rows() -> None:
    print("| family | rows | seconds | ten times the rows | ratio |\n|---|--:|--:|--:|--:|")
    for kind, n in SIZES.items():
        models = simulated(kind, n=n), simulated(kind, n=10 * n)
        small, large = (timed(model)[0] for model in models)
        print(f"| {kind} | {models[0].rows.used:,} | {small:.2f} | {large:.2f} | {large / small:.1f} |", flush=True)


def tenfold() -> None:
    print("| plain call | rows | seconds | ten times the rows | ratio |\n|---|--:|--:|--:|--:|")
    for kind, n in {"roy": 10_000, "heckman": 10_000, "panel_roy": 2500, "hurdle": 10_000, "twfe": 1000}.items():
        seconds = []
        for size in (n, n, 10 * n):  # the first pays for the imports
            table = jr.simulate(kind, n=size)
            options = {key: value for key, value in table.attrs["model"].items() if key in COLUMNS}
            began = time.perf_counter()
            jr.effects(jr.sample(getattr(jr, kind)(table, **options)))
            seconds.append(time.perf_counter() - began)
        _, small, large = seconds
        print(f"| {kind} | {len(table) // 10:,} | {small:.2f} | {large:.2f} | {large / small:.1f} |", flush=True)


def chains() -> None:
    print("| chains | seconds | ESS/s |\n|--:|--:|--:|")
    model = simulated("roy", n=1000)
    for count in (4, 64, 1024):
        seconds, ess, _ = timed(model, chains=count, draws=250)
        print(f"| {count:,} | {seconds:.2f} | {ess / seconds:,.0f} |", flush=True)


def covariates() -> None:
    print("| covariates | `auto` runs | `auto` ESS/s | `nuts` ESS/s |\n|--:|---|--:|--:|")
    for count in (5, 20, 50, 100):
        model = simulated("roy", n=3000, covariates=count)
        (seconds, ess, kernel), (nuts_seconds, nuts_ess, _) = (timed(model, method=name) for name in ("auto", "nuts"))
        print(f"| {count} | {kernel} | {ess / seconds:,.0f} | {nuts_ess / nuts_seconds:,.0f} |", flush=True)


def periods() -> None:
    short, long = (timed(simulated("twfe", n=50, periods=count))[0] for count in (10, 100))
    print(
        f"An event study of 50 units: {short:.2f} s with 10 periods, {long:.2f} s with 100 ({long / short:.0f} times)"
    )


def specifications() -> None:
    print("| family | first fit | ten others | the same ten again | ratio |\n|---|--:|--:|--:|--:|")
    for kind, n in {"roy": 3000, "heckman": 3000, "panel_roy": 600, "tobit": 3000, "twfe": 100}.items():
        table, rng = jr.simulate(kind, n=n), np.random.default_rng(0)
        options = dict(table.attrs["model"])
        unit = table[options["unit"]] if "unit" in options else table.index
        table[[f"extra{k}" for k in range(10)]] = rng.normal(size=(len(table), 10))

        def seconds(ks: range, kind: str = kind, table: Any = table, options: Any = options, unit: Any = unit) -> float:
            began = time.perf_counter()
            for k in ks:  # k more covariates, and every other model leaves some units out
                outcome = options["outcome"] + "".join(f" + extra{j}" for j in range(k))
                rows = table[unit % (k + 2) > 0] if k % 2 else table
                jr.effects(jr.sample(getattr(jr, kind)(rows, **options | {"outcome": outcome})))
            return time.perf_counter() - began

        first, others, again = seconds(range(1)), seconds(range(1, 11)), seconds(range(1, 11))
        print(f"| {kind} | {first:.1f} | {others:.1f} | {again:.1f} | {others / again:.1f} |", flush=True)


def many() -> None:
    print("| family | fits a second, in a loop | by `sample_many` | ratio | stacked |\n|---|--:|--:|--:|--:|")
    for kind, n in {"roy": 1000, "panel_roy": 250, "tobit": 1000, "twfe": 100}.items():
        models = [simulated(kind, n=n, seed=seed) for seed in range(200)]
        jr.sample_many(models[:4])
        began = time.perf_counter()
        for seed, model in enumerate(models[:20]):
            jr.sample(model, seed=seed)
        between = time.perf_counter()
        jr.sample_many(models)
        loop, together = 20 / (between - began), 200 / (time.perf_counter() - between)
        jr.sample_many(models[:1], draws=4, warmup=0, stacked=True)
        began = time.perf_counter()
        jr.sample_many(models[:32], stacked=True)
        stacked = 32 / (time.perf_counter() - began)
        print(f"| {kind} | {loop:.1f} | {together:.1f} | {together / loop:.1f} | {stacked:.1f} |", flush=True)


def device() -> None:
    print("| likelihood | rows | first fit | warm | of which tuning and sampling |\n|---|--:|--:|--:|--:|")
    for kind, n in ("roy", 10**6), ("tobit", 10**6), ("panel_roy", 25_000), ("twfe", 10_000):
        model, seconds = simulated(kind, n=n), []
        for _ in range(2):
            began = time.perf_counter()
            fit = jr.sample(model)
            seconds.append(time.perf_counter() - began)
        engine = fit.seconds["tuning"] + fit.seconds["sampling"]
        print(f"| {kind} | {model.rows.used:,} | {seconds[0]:.1f} | {seconds[1]:.1f} | {engine:.2f} |", flush=True)
    models, seconds = [simulated("roy", n=1000, seed=seed) for seed in range(128)], []
    for _ in range(2):
        began = time.perf_counter()
        jr.sample_many(models)
        seconds.append(time.perf_counter() - began)
    print(f"| 128 roy, by `sample_many` | 1,000 each | {seconds[0]:.1f} | {seconds[1]:.1f} | |", flush=True)


def check() -> None:
    print("| family | rows | warm seconds | the check's share |\n|---|--:|--:|--:|")
    checks: list[float] = []

    def clocked(*arguments: Any) -> Any:
        began = time.perf_counter()
        found = robustify(*arguments)
        checks.append(time.perf_counter() - began)
        return found

    with mock.patch.object(sampling, "robustify", clocked):
        for kind, n in SIZES.items():
            model = simulated(kind, n=n)
            seconds, checking = np.median([(timed(model)[0], checks[-1]) for _ in range(5)], axis=0)
            print(f"| {kind} | {model.rows.used:,} | {seconds:.2f} | {checking / seconds:.0%} |", flush=True)


def peak(who: int) -> float:
    """GiB."""
    return resource.getrusage(who).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)


def peaks(kind: str) -> list[float]:
    warnings.simplefilter("ignore")
    model, found = simulated(kind, n=MEMORY_SIZES[kind]), []
    for draws in (250, 1000):
        fit = jr.sample(model, draws=draws)
        for function in (jr.effects, jr.predict, jr.loo):
            function(fit)
        found.append(peak(resource.RUSAGE_SELF))
    return [model.rows.used, *found]


def memory() -> None:
    print("| family | rows | GiB with 1,000 draws | with 4,000 | one array of the extra draws by rows |")
    print("|---|--:|--:|--:|--:|")
    for kind in MEMORY_SIZES:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            count, few, many = process.submit(peaks, kind).result()
        print(f"| {kind} | {count:,} | {few:.2f} | {many:.2f} | {8 * 3000 * count / 2**30:.2f} |", flush=True)


def whole_fit(about: str, table: Any, outcome: str, **options: Any) -> None:
    began = time.perf_counter()
    jr.effects(jr.sample(jr.twfe(table, outcome, unit="unit", time="time", cohort="cohort", **options)))
    seconds, usage = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF)
    cpu = usage.ru_utime + usage.ru_stime
    print(f"{about}: {seconds:.1f} s ({cpu:.0f} of CPU) and {peak(resource.RUSAGE_SELF):.1f} GiB")


def counties() -> None:
    table = jr.simulate("twfe", n=3000, periods=20, cohorts=5)
    table["state"] = table.unit % 50
    table["y"] += np.random.default_rng(0).normal(size=(50, 21))[table.state, table.time]
    about = "3,000 counties by 20 years, with state-by-year effects"
    whole_fit(about, table, "y ~ x1", absorb="state:time", cluster="state")


def survey() -> None:
    rng, cells = np.random.default_rng(0), jr.simulate("twfe", n=50, periods=20, cohorts=5)
    table = cells.iloc[rng.integers(len(cells), size=1_000_000)].reset_index(drop=True)
    table[["x1", "x2", "x3"]] = rng.normal(size=(len(table), 3))
    table["schooling"] = rng.integers(8, size=len(table))
    table["y"] += table.x1 + table.schooling / 8 + rng.normal(0, 3, len(table))
    about = "1,000,000 people in 50 states by 20 years, with 10 covariates"
    whole_fit(about, table, "y ~ x1 + x2 + x3 + C(schooling)", repeated=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jr.JaxroyWarning)
    every = rows, chains, covariates, periods, specifications, many, memory, tenfold, counties, survey, check
    parts = {part.__name__: part for part in (*every, device)}
    if unknown := set(sys.argv[1:]) - set(parts):
        sys.exit(f"Unknown: {', '.join(unknown)}\n{__doc__}")
    for choice in sys.argv[1:] or parts:
        parts[choice]()
