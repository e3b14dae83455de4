"""What a run needs from its machine: room for the draws, and a device."""

import contextlib
import math
from collections.abc import Iterator

from jaxroy.data.errors import InputError
from jaxroy.data.limits import memory
from jaxroy.data.options import check_choice
from jaxroy.models.spec import Model
from jaxroy.runtime.devices import device_count, devices, on_cpu, surely_one_cpu

DEVICES = ("cpu", "gpu")
_COPIES = 4  # of the draws at the peak: as sampled, unpacked, in the user's units, and stacked for the diagnostics
_WORKING_COLUMNS = 16  # the sampler's statistics, and the diagnostics' scratch space for one quantity
_CHUNK = 250  # the device holds a whole chunk for every chain, however few draws are kept


def check_memory(model: Model, chains: int, draws: int) -> None:
    """Refuse a run whose draws cannot fit in memory, before any of it is allocated."""
    size, needed, limit = _parameters(model), memory_needed(model, chains, draws), memory()
    if needed > limit:
        raise InputError(
            f"{chains:,} chains of {draws:,} draws of {size:,} parameters need about {_gigabytes(needed)} of memory, "
            f"and {_gigabytes(int(limit))} is available. Lower draws or chains, and raise thin for a longer run."
        )


def memory_needed(model: Model, chains: int, draws: int) -> int:
    """The bytes that a run's draws take at their peak."""
    return 8 * chains * (draws + _CHUNK) * (_COPIES * _parameters(model) + _WORKING_COLUMNS)


@contextlib.contextmanager
def use_device(device: str | None) -> Iterator[None]:
    """Run the block on the CPU or on the GPUs. None leaves JAX's choice, which is a GPU where there is one."""
    if device is None or (device == "cpu" and surely_one_cpu()):
        yield
        return
    import jax

    try:
        first = jax.local_devices(backend=check_choice("device", device, DEVICES))[0]
    except (RuntimeError, AssertionError) as error:  # the second, when JAX_PLATFORMS names only an absent GPU
        raise InputError(f"The device {device} was asked for, but {_obstacle(device, error)}") from None
    with jax.default_device(first):
        yield


def _obstacle(device: str, error: Exception) -> str:
    import jax

    if platforms := jax.config.values["jax_platforms"]:
        return f"JAX finds no {device.upper()} with JAX_PLATFORMS={platforms}. Unset that, or choose another device."
    if device == "cpu":
        return f"JAX starts every kind of device, and another failed. Set JAX_PLATFORMS=cpu. JAX said: {error}"
    return (
        "JAX finds no GPU. For an NVIDIA card install jaxroy[cuda], or with a driver before 580 or a card as old as "
        f"the V100, jaxroy[cuda12]; or choose another device. JAX said: {error}"
    )


def describe_devices() -> str:
    if on_cpu() and device_count() == 1:
        return "cpu"
    first, *others = devices()
    name = first.platform if first.device_kind == first.platform else f"{first.platform} ({first.device_kind})"
    return f"{1 + len(others)} {name} devices" if others else name


def _parameters(model: Model) -> int:
    return sum(math.prod(len(model.coords[dim]) for dim in dims) for dims in model.dims.values())


def _gigabytes(count: int) -> str:
    return f"{count / 1e9:.1f} GB" if count < 1e11 else f"{count // 10**9:,} GB"
