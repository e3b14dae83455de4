"""Room for more compiled programs in a long-lived process.

Each new shape of model takes about a thousand memory mappings, and Linux allows a process 65,530 by default. At that
limit XLA ends the process with a segmentation fault.
"""

import contextlib
import gc
import time
from pathlib import Path

import jax

_LIMIT, _MAPPINGS = Path("/proc/sys/vm/max_map_count"), Path("/proc/self/maps")
_FULL = 0.6  # of the limit
_PAUSE = 5.0  # seconds between counts, each of which takes milliseconds
_GROWTH = 2000  # mappings since the last clearing, without which those in use are not of programs
_counted, _left = time.monotonic(), 0


def make_room() -> None:
    """Near the limit, let go of the programs in memory. They are loaded from disk, or compiled, when next needed."""
    global _counted, _left
    if time.monotonic() - _counted < _PAUSE:
        return
    _counted = time.monotonic()
    with contextlib.suppress(OSError):  # other systems have neither the files nor the limit
        if _count() > max(_FULL * int(_LIMIT.read_text()), _left + _GROWTH):
            jax.clear_caches()
            gc.collect()
            _left = _count()


def _count() -> int:
    return _MAPPINGS.read_bytes().count(b"\n")
