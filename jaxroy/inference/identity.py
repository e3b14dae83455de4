"""What a run's draws depend on, and how two records of that differ."""

import importlib.metadata
from typing import Any

import jaxroy


def versions() -> dict[str, str]:
    """Of the packages whose upgrade may change a seed's draws."""
    return {"jaxroy": jaxroy.__version__, **{name: importlib.metadata.version(name) for name in ("jax", "numpy")}}


def differences(old: Any, new: Any, where: str = "") -> list[str]:
    """The dotted keys at which two JSON values differ."""
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return [] if old == new else [where or "everything"]
    found: list[str] = []
    for key in {**old, **new}:
        name = f"{where}.{key}" if where else key
        found += differences(old[key], new[key], name) if key in old and key in new else [name]
    return found
