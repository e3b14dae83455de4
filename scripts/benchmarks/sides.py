"""One timed run of one side, inside its own process."""

import os
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import jaxroy as jr
from benchmarks import Case

CHAINS, DRAWS, WARMUP = 4, 1000, 1000
STAN_OPTIONS = {"STAN_NO_RANGE_CHECKS": True}


class Run(NamedTuple):
    draws: dict[str, np.ndarray]
    warm: float  # seconds
    ended: float  # the time when the first run ended
    profile: dict[str, Any] | None = None  # of jaxroy: where the time went


def run(case: Case, side: str, seed: int, began: float, limit: float | None) -> dict[str, Any]:
    """Stan is stopped after `limit` seconds of sampling, and its result then says only that."""
    warnings.simplefilter("ignore")
    model = case.model()
    if side == "stan":
        try:
            done = _stan(case, model, seed, limit)
        except TimeoutError:
            return {"unfinished": "stopped"}
        except (RuntimeError, ValueError):  # as when the gradient of its t cdf overflows
            return {"unfinished": "failed"}
    else:
        done = _PEERS[side](case, model, seed) if side in _PEERS else _jaxroy(model, seed, side)

    from jaxroy.mcmc.diagnostics import diagnose

    names = [name for name in model.dims if name not in model.detail]
    stacked = np.concatenate([np.asarray(done.draws[name]).reshape(CHAINS, DRAWS, -1) for name in names], axis=2)
    values = np.moveaxis(stacked, 2, 0)
    moments = np.concatenate([values, (values - values.mean(axis=(1, 2), keepdims=True)) ** 2])
    found = diagnose(moments)
    return {
        "ess": float(np.minimum(found["ess_bulk"], found["ess_tail"])[: len(values)].min()),
        "warm": done.warm,
        "cold": done.ended - began,
        "moments": moments.mean(axis=(1, 2)).tolist(),  # the means, and then the variances
        "mcse": found["mcse"].tolist(),
        "profile": done.profile and {"imports": done.profile.pop("built") - began, **done.profile},
    }


def _jaxroy(model: Any, seed: int, side: str) -> Run:
    built, settings = time.time(), {"seed": seed, "method": "auto" if side == "jaxroy" else side, "progress": False}
    jr.sample(model, **settings)
    ended = time.time()
    fit = jr.sample(model, **settings)
    warm = time.time() - ended
    profile = {"built": built, "compiling": ended - built - warm, **fit.seconds}
    return Run(fit.draws, warm, ended, profile | {"likelihood": _bare_likelihood(model, fit.draws)})


def _bare_likelihood(model: Any, draws: dict[str, np.ndarray]) -> float:
    """Seconds for one log-density in a batch, on all the cores. No exact sampler makes an effective draw with less."""
    from jaxroy.runtime.batching import map_draws

    positions = model.family.unconstrain(model, {name: value[0, :992] for name, value in draws.items()})
    with jr.float64():
        for _ in range(2):  # the first pass compiles
            began = time.perf_counter()
            map_draws(model.family.log_density, positions, model.data)
    return (time.perf_counter() - began) / len(positions)


def _numpyro(case: Case, model: Any, seed: int) -> Run:
    import jax
    from numpyro.infer import MCMC

    jax.config.update("jax_enable_x64", True)

    def chain(key: Any) -> Any:
        mcmc = MCMC(case.numpyro(model), num_warmup=WARMUP, num_samples=DRAWS, progress_bar=False)
        mcmc.run(key)
        return {name: value for name, value in mcmc.get_samples().items() if name in model.dims}

    keys = jax.random.split(jax.random.PRNGKey(seed), CHAINS)
    compiled = jax.pmap(chain).lower(keys).compile()
    began = time.time()
    draws = jax.device_get(compiled(keys))
    return Run(draws, time.time() - began, time.time())


def _nutpie(case: Case, model: Any, seed: int) -> Run:
    """With its low-rank adaptation and its own length of warm-up, on the NumPyro peer's density and start."""
    import jax
    import nutpie
    from jax.flatten_util import ravel_pytree
    from numpyro.infer.util import initialize_model
    from nutpie.compiled_pyfunc import from_pyfunc

    jax.config.update("jax_enable_x64", True)
    kernel = case.numpyro(model)
    found = initialize_model(jax.random.PRNGKey(seed), kernel.model, init_strategy=kernel._init_strategy)
    start, unravel = ravel_pytree(found.param_info.z)
    gradient = jax.jit(jax.value_and_grad(lambda x: -found.potential_fn(unravel(x)))).lower(start).compile()

    def log_density(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, slopes = gradient(x)
        return float(value), np.asarray(slopes)

    target = from_pyfunc(
        len(start),
        lambda: log_density,
        lambda *seeds: lambda x: {"x": x},
        [np.dtype(float)],
        [start.shape],
        ["x"],
        make_initial_point_fn=lambda seed: np.array(start),
    )
    began = time.time()
    options = {"chains": CHAINS, "draws": DRAWS, "low_rank_modified_mass_matrix": True, "progress_bar": False}
    positions = nutpie.sample(target, seed=seed, **options).posterior["x"].to_numpy().reshape(CHAINS * DRAWS, -1)
    ended = time.time()
    return Run(jax.vmap(lambda x: found.postprocess_fn(unravel(x)))(positions), ended - began, ended)


_PEERS = {"numpyro": _numpyro, "nutpie": _nutpie}


def build_stan(file: str) -> tuple[Any, float]:
    """The compiled program and the compiler's CPU seconds. It is built once, in the folder $JAXROY_STAN_BUILD."""
    import cmdstanpy

    cmdstanpy.utils.get_logger().disabled = True
    source = Path(os.environ["JAXROY_STAN_BUILD"]) / file
    text, stamp = (Path(__file__).parent / file).read_text(), source.with_suffix(".seconds")
    if not (stamp.exists() and source.read_text() == text):
        source.write_text(text)
        began = sum(os.times()[2:4])
        cmdstanpy.compile_stan_file(source, force=True, stanc_options={"O1": True}, cpp_options=STAN_OPTIONS)
        stamp.write_text(str(sum(os.times()[2:4]) - began))
    program = cmdstanpy.CmdStanModel(stan_file=source, exe_file=source.with_suffix(".exe" if os.name == "nt" else ""))
    return program, float(stamp.read_text())


def _stan(case: Case, model: Any, seed: int, limit: float | None) -> Run:
    """Its cold time is that of the process so far, of the compilation whenever that was done, and of the run."""
    file, data, options = case.stan(model)
    ready = time.time()
    program, compiling = build_stan(file)
    counts = {"chains": CHAINS, "parallel_chains": os.cpu_count(), "iter_warmup": WARMUP, "iter_sampling": DRAWS}
    if limit is not None:  # CmdStanPy's limit is on each chain, and they take turns on the cores
        counts["timeout"] = limit / -(-CHAINS // os.cpu_count())
    with tempfile.TemporaryDirectory() as folder:
        began = time.time()
        fit = program.sample(data, seed=seed + 1, show_progress=False, output_dir=folder, **counts, **options)
        warm = time.time() - began
        draws = {name: fit.stan_variable(name) for name in model.dims if name not in model.detail}
    return Run(draws, warm, ready + compiling + warm)
