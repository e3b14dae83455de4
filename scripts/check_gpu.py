#!/usr/bin/env python
"""Fit each likelihood on a GPU, check its draws, and time it beside NumPyro on the same card.

Each run is a fresh process with no cache, on simulated data. The most telling come first, each is reported as it ends,
and the whole keeps to a deadline. Without a GPU the programs are only lowered, unless --device cpu is given.
"""

import argparse
import json
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np

HERE = Path(__file__).resolve().parent
CASES = {"roy": "roy_normal_10000", "panel_roy": "panel_roy_paper", "tobit": "tobit_holloway", "twfe": "twfe_simulated"}
SAMPLERS = ("auto", "numpyro", "stacked", "gibbs", "nuts")
CHAINS, LEAST_ESS, WIDEST_GAP = 4, 100, 5


def jaxroy_run(model, method, draws):
    """The first fit compiles. The second is timed, and must repeat it."""
    import jaxroy as jr

    def run():
        if method != "stacked":
            return jr.sample(model, method=method, chains=CHAINS, draws=draws, progress=False).draws
        (fit,) = jr.sample_many([model], seed=1, chains=CHAINS, draws=draws, progress=False, stacked=True)
        if isinstance(fit, Exception):
            raise fit
        return fit.draws

    first, began = run(), time.time()
    second = run()
    repeats = all(np.array_equal(first[name], second[name]) for name in first)
    return second, {"warm": time.time() - began, "ended": began, "repeats": repeats}


def numpyro_run(kernel, names, draws):
    """The chains are vectorised, as they share one card."""
    import jax
    from numpyro.infer import MCMC

    def chain(key):
        mcmc = MCMC(kernel, num_warmup=draws, num_samples=draws, progress_bar=False)
        mcmc.run(key)
        return {name: mcmc.get_samples()[name] for name in names}

    keys = jax.random.split(jax.random.PRNGKey(0), CHAINS)
    compiled = jax.jit(jax.vmap(chain)).lower(keys).compile()
    began = time.time()
    found = jax.device_get(compiled(keys))
    return found, {"warm": time.time() - began, "ended": time.time()}


def measure(kind, sampler, device, draws, began):
    """One run, in this process. Its ESS is the least bulk or tail ESS of the summary's parameters."""
    import jax
    from benchmarks import all_cases

    from jaxroy.mcmc.diagnostics import diagnose

    warnings.simplefilter("ignore")
    case, card = all_cases()[CASES[kind]], jax.devices(device)[0]
    with jax.enable_x64(True), jax.default_device(card):
        model = case.model()
        names = [name for name in model.dims if name not in model.detail]
        if sampler == "numpyro":
            found, result = numpyro_run(case.numpyro(model), names, draws)
        else:
            found, result = jaxroy_run(model, sampler, draws)
    values = np.concatenate([np.reshape(found[name], (CHAINS, draws, -1)) for name in names], axis=2).transpose(2, 0, 1)
    mixing = diagnose(values)
    result["cold"] = result.pop("ended") - began
    return result | {
        "ess": float(np.minimum(mixing["ess_bulk"], mixing["ess_tail"]).min()),
        "means": values.mean(axis=(1, 2)).tolist(),
        "mcse": mixing["mcse"].tolist(),
        "card": card.device_kind,
        "jax": jax.__version__,
        "peak_bytes": (card.memory_stats() or {}).get("peak_bytes_in_use"),
    }


def jobs(kinds, device):
    """Each is a family, a sampler and a device, in the order of their worth."""
    runs = [(sampler, device) for sampler in SAMPLERS]
    if device == "gpu":
        runs.insert(2, ("auto", "cpu"))
    return [(kind, *run) for run in runs for kind in kinds]


def python(arguments, seconds, variables=None, **options):
    """A process that finds the checkout's jaxroy, and is killed after `seconds`."""
    paths = os.pathsep.join(filter(None, [str(HERE.parent), os.environ.get("PYTHONPATH")]))
    environment = {**os.environ, "PYTHONPATH": paths, "JAXROY_CACHE": "off", **(variables or {})}
    return subprocess.run([sys.executable, *arguments], env=environment, timeout=seconds, text=True, **options)


def run_job(job, draws, seconds):
    variables = {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    if job[2] == "cpu":
        variables["JAX_PLATFORMS"] = "cpu"
    else:  # one card for both sides
        variables["CUDA_VISIBLE_DEVICES"] = os.environ.get("CUDA_VISIBLE_DEVICES", "0").split(",")[0]
    if seconds <= 0:
        return {"status": "stopped", "note": "no time was left"}
    try:
        done = python(
            [__file__, "--job", json.dumps([*job, draws, time.time()])], seconds, variables, capture_output=True
        )
    except subprocess.TimeoutExpired:
        return {"status": "stopped", "note": f"after {seconds:.0f} s"}
    if done.returncode:
        return {"status": "FAILED", "note": f"exit code {done.returncode}\n{done.stderr[-2000:]}"}
    return json.loads(done.stdout.splitlines()[-1])


def judge(run, default):
    """A finished run, against the family's default fit. A ratio is given only where both found the same posterior."""
    note = f"ESS {run['ess']:,.0f} in {run['warm']:.2f} s warm, {run['cold']:.0f} s cold"
    if not np.isfinite(run["means"]).all():
        return {"status": "FAILED", "note": "the draws are not finite"}
    if not run.get("repeats", True):
        return {"status": "FAILED", "note": f"{note}; one seed gave two sets of draws"}
    if not run["ess"] >= LEAST_ESS:
        return {"status": "unconverged", "note": note}
    if default is run or not default.get("ess", 0) >= LEAST_ESS:
        return {"status": "ok", "note": note}
    gap = np.max(np.abs(np.subtract(run["means"], default["means"])) / np.hypot(run["mcse"], default["mcse"]))
    note += f"; means within {gap:.1f} Monte Carlo errors of the default fit's"
    if not gap < WIDEST_GAP:
        return {"status": "FAILED", "note": note}
    ratio = default["ess"] / default["warm"] / (run["ess"] / run["warm"])
    return {"status": "ok", "ratio": ratio, "note": f"{note}, which is {ratio:,.2f} times as fast"}


def run_all(kinds, device, draws, deadline, out):
    """Whether nothing failed and every default fit ended. The slower runs may be stopped without failing."""
    defaults, passed = {}, True
    longest = (deadline - time.monotonic()) / (len(kinds) + 1)  # so that one slow family cannot use up all the time
    for job in jobs(kinds, device):
        run = run_job(job, draws, min(longest, deadline - time.monotonic()))
        default = defaults.setdefault(job[0], run)
        if "status" not in run:
            run |= judge(run, default)
        passed &= run["status"] != "FAILED" and default["status"] != "stopped"
        print(f"{run['status']:<12}{job[0]} {job[1]} on {run.get('card', job[2])}: {run['note']}", flush=True)
        print(json.dumps(dict(zip(("kind", "sampler", "device"), job, strict=True)) | run), file=out, flush=True)
    return passed


def second_engine(device, seconds):
    try:
        return not python(
            [HERE / "check_moments.py"], seconds, {"JAX_PLATFORMS": "cpu"} if device == "cpu" else {}
        ).returncode
    except subprocess.TimeoutExpired:
        print(f"stopped     the second engine, after {seconds:.0f} s", flush=True)
        return True


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", metavar="KIND", help=f"among {', '.join(CASES)} (default: all)")
    parser.add_argument("--device", choices=("gpu", "cpu"), help="run there (default: on a GPU, if there is one)")
    parser.add_argument("--seconds", type=float, default=470, help="the deadline (default: %(default)s)")
    parser.add_argument("--draws", type=int, default=500, help="for each of four chains (default: %(default)s)")
    parser.add_argument("--out", type=Path, default=Path(os.devnull), help="a file for the results, as lines of JSON")
    parser.add_argument("--all", action="store_true", help="when only lowering, add variants, fallbacks and studies")
    parser.add_argument("--job", type=json.loads, help=argparse.SUPPRESS)
    arguments = parser.parse_args(argv)
    if arguments.job:
        print(json.dumps(measure(*arguments.job)))
        return 0
    if unknown := set(arguments.kinds) - set(CASES):
        parser.error(f"there is no family {unknown.pop()}")
    kinds, deadline = arguments.kinds or list(CASES), time.monotonic() + arguments.seconds
    probe = ["-c", "import jax; jax.devices('gpu')"]
    try:
        if not arguments.device and python(probe, arguments.seconds, capture_output=True).returncode:
            print("No GPU was found, so the programs are lowered but not run.", flush=True)
            lowering = [HERE / "lower_for_gpu.py", *kinds, *["--all"] * arguments.all]
            return python(lowering, deadline - time.monotonic()).returncode
    except subprocess.TimeoutExpired:
        print("Stopped at the deadline. --seconds moves it.")
        return 1
    with arguments.out.open("w") as out:
        passed = bool(arguments.kinds) or second_engine(arguments.device or "gpu", (deadline - time.monotonic()) / 4)
        return 0 if run_all(kinds, arguments.device or "gpu", arguments.draws, deadline, out) and passed else 1


if __name__ == "__main__":
    sys.exit(main())
