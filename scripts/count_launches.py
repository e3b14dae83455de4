#!/usr/bin/env python
"""Compile the tuner and a chunk of sampling for an H100, with no card, and count their kernel launches.

    pip install '.[cuda12]'
    python scripts/count_launches.py [KIND ...]

A loop whose length the compiler knows counts in full. An open loop, whose length depends on the data, counts for one
pass, and after each pass XLA reads its condition from the card. A call of cuBLAS or cuSOLVER counts as one launch.
"""

import functools
import re
import sys
import time
import warnings
from collections import Counter

import check_moments
import jax
import numpy as np
from jax.experimental import topologies
from lower_for_gpu import as_on_a_gpu, build, without_compiling

import jaxroy as jr
from jaxroy.mcmc import driver
from jaxroy.mcmc.adaptation.compiled import stacked
from jaxroy.models.spec import standard_problem, standard_sampler
from jaxroy.runtime.programs import jit
from jaxroy.runtime.stacks import TALLEST_STACK, stack

H100 = """
platform_name: "CUDA" device_description_str: "NVIDIA H100"
dnn_version_info { major: 9 minor: 10 } runtime_version { major: 12 minor: 9 }
gpu_device_info {
  cuda_compute_capability { major: 9 } core_count: 132 fpus_per_core: 128 clock_rate_ghz: 1.98
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 232448 shared_memory_per_core: 233472
  registers_per_block_limit: 65536 registers_per_core_limit: 65536
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  device_memory_size: 84978434048 memory_bandwidth: 3352320000000 l2_cache_size: 52428800
}
"""
SIZES = {"roy": 1000, "heckman": 1000, "panel_roy": 250, "tobit": 1000, "twfe": 100, "moments": 1000}
CHAINS = 4
FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast"}  # instructions that launch nothing
HOST = re.compile(r"\b(infeed|outfeed|send|recv)\(|custom_call_target=\"[^\"]*callback")


def count(text):
    """From a compiled module's text: its launches, its open loops, and its transfers to or from the host."""
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) .*\{\n((?:  .*\n)*)\}", text, re.MULTILINE))

    def within(name):
        found = Counter()
        for line in bodies[name].splitlines():
            operation = re.search(r" ([a-z][\w-]*)\(", line)[1]
            called = re.findall(r"%([\w.-]+)", line.partition(f" {operation}(")[2].partition(")")[2])
            inner = sum((within(other) for other in called if other in bodies), Counter())
            if operation == "while" and (passes := re.search(r'"known_trip_count":\{"n":"(\d+)"', line)):
                body = within(re.search(r"body=%([\w.-]+)", line)[1])
                found += body + Counter(launches=(int(passes[1]) - 1) * body["launches"])
            elif operation in ("while", "conditional", "call"):
                found += inner + Counter(open_loops=operation == "while")
            elif operation not in FREE:
                found += Counter(launches=1, transfers=bool(HOST.search(line)))
        return found

    return within(re.search(r"^ENTRY %(\S+)", text, re.MULTILINE)[1])


def programs(kind):
    """Each is a label, a function and its arguments."""
    if kind == "moments":
        yield "256 bootstrap draws", *check_moments.program(SIZES[kind])
        return
    model = build(kind, {"n": SIZES[kind]}, {})
    with without_compiling():
        sampler = model.family.sampler(model, "auto", CHAINS, np.random.default_rng(0))
    chunk = functools.partial(driver.advance_chains, sampler.advance, sampler.length)
    slot = driver.chain_keys(0, CHAINS), sampler.states, sampler.arguments, driver.Clock(0, 1, 1, 0)
    yield "a chunk", chunk, slot
    yield "a chunk, stacked", jax.vmap(chunk), stack([slot], TALLEST_STACK)
    if model.family.sampler is standard_sampler:
        problem = standard_problem(model)
        tasks = stack([stacked.task_of(problem, 0)], TALLEST_STACK)
        yield "tuning, stacked", jax.vmap(stacked.stage(stacked.tune, problem.log_density)), (tasks,)


def main(kinds):
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_compilation_cache", False)  # without a card, no program can be loaded
    jax.devices()  # which loads the plugin
    (card,) = topologies.get_topology_desc(platform="cuda", target_config=H100, topology="1x1x1").devices

    def on_card(leaf):
        kind = jax.typeof(leaf)
        return jax.ShapeDtypeStruct(kind.shape, kind.dtype, sharding=jax.sharding.SingleDeviceSharding(card))

    print("| family | program | launches | open loops | host transfers | working MiB | seconds to compile |")
    print("|---|---|--:|--:|--:|--:|--:|")
    with jr.float64(), as_on_a_gpu():
        for kind in kinds:
            for label, function, arguments in programs(kind):
                began = time.perf_counter()
                compiled = jit(function).lower(*jax.tree.map(on_card, arguments)).compile()
                seconds, found = time.perf_counter() - began, count(compiled.as_text())
                figures = *(found[key] for key in ("launches", "open_loops", "transfers")), seconds
                memory = compiled.memory_analysis().temp_size_in_bytes / 2**20
                cells = " | ".join(f"{figure:,.0f}" for figure in (*figures[:3], memory, figures[3]))
                print(f"| {kind} | {label} | {cells} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jr.JaxroyWarning)
    if unknown := set(sys.argv[1:]) - set(SIZES):
        sys.exit(f"Unknown: {', '.join(unknown)}\n{__doc__}")
    main(sys.argv[1:] or SIZES)
