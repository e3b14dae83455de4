"""Compiled programs, with the compiler's options for their device."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jaxlib

from jaxroy.runtime.devices import on_cpu
from jaxroy.runtime.mappings import make_room

_GPU_OPTIONS = {"xla_gpu_exclude_nondeterministic_ops": True}  # atomic sums would give one seed many results
_CPU_OPTIONS: dict[str, int | str] = {
    "xla_backend_optimization_level": 1,  # compiles sooner, and runs as fast
    "xla_cpu_prefer_vector_width": 512,  # where the processor has AVX-512; XLA would use half of each register
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",  # the cores share whole calls, and not each loop
}
if jaxlib.__version__ in ("0.10.2",):  # installed against our requirements: it miscomputes a fused product and sum
    _CPU_OPTIONS["xla_cpu_experimental_ynn_fusion_type"] = ""


def jit(function: Callable[..., Any]) -> Any:
    """`jax.jit` for a whole program, which no other may call."""
    return jax.jit(function, compiler_options=_CPU_OPTIONS if on_cpu() else _GPU_OPTIONS)


def program(function: Callable[..., Any], *fixed: Hashable) -> Any:
    """`function(*fixed, ...)`, compiled once for each shape of its other arguments."""
    make_room()
    return _program(function, fixed, on_cpu())


@functools.cache
def _program(function: Callable[..., Any], fixed: tuple[Hashable, ...], cpu: bool) -> Any:
    return jit(functools.partial(function, *fixed))
