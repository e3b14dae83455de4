"""The processors that jaxroy computes on. JAX is imported only by what must ask it."""

import importlib.util
import os
import sys
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import jax

_SMALL_CARD = 2**32  # bytes, assumed where the allocator reports no limit


def devices() -> list["jax.Device"]:
    """The devices that chains are spread over: all those of the default device's kind."""
    import jax

    default = jax.default_device.value
    return jax.local_devices(backend=getattr(default, "platform", default))


def on_cpu() -> bool:
    """Whether work should be cut to fit a CPU's cache, rather than to fill an accelerator."""
    return platform() == "cpu"


def platform() -> str:
    return "cpu" if surely_one_cpu() else devices()[0].platform


def device_count() -> int:
    return 1 if surely_one_cpu() else len(devices())


def surely_one_cpu() -> bool:
    """JAX is not loaded, and is either kept to the CPU or has no plugin that could find an accelerator."""
    return "jax" not in sys.modules and (
        os.environ.get("JAX_PLATFORMS") == "cpu" or not any(map(importlib.util.find_spec, ("jax_plugins", "libtpu")))
    )


def cores() -> int:
    """How many calls of a compiled program can run side by side. On small arrays XLA keeps each to one core."""
    return host_cores() if on_cpu() and device_count() == 1 else 1


def host_cores() -> int:
    """Those that NumPy may use, whatever the device."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def block_scale() -> int:
    """How many times larger than on a CPU a block of work is: one for each 512 MiB that JAX may use, up to 64.

    It is a power of two, so that cards of about one size cut their sums alike.
    """
    if on_cpu():
        return 1
    memory = min((device.memory_stats() or {}).get("bytes_limit", _SMALL_CARD) for device in devices())
    return min(64, 2 ** max(0, memory.bit_length() - 30))


def gpu_names() -> list[str]:
    """The GPUs in use, each as CUDA_VISIBLE_DEVICES would name it to another process."""
    if on_cpu():
        return []
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    places = [device.local_hardware_id for device in devices()]
    return [visible.split(",")[place].strip() if visible else str(place) for place in places]


def is_fault_of_machine(error: BaseException) -> bool:
    """Whether memory ran out or a device failed, which says nothing of the work."""
    return isinstance(error, MemoryError) or type(error).__name__ == "JaxRuntimeError"
