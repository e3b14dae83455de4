"""The stated limits on input. Each is checked before the memory that it guards is allocated."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from jaxroy.data.errors import InputError

MOST_ROWS = 10_000_000
MOST_FILE_COLUMNS = 50_000
MOST_FILE_BYTES = 4_000_000_000  # once unpacked
MOST_DESIGN_COLUMNS = 2_000
MOST_FORMULA_CHARACTERS = 10_000
MOST_NESTING = 50
MOST_INTERACTING = 8  # factors in one term
MOST_DEGREE = 20  # of a polynomial or spline
MOST_KNOTS = 200
LARGEST = 1e50  # and its inverse is the smallest scale, so that the square of any coefficient is finite


def check_shape(what: str, rows: int, columns: int = 0) -> None:
    if rows > MOST_ROWS:
        raise InputError(f"{what} has more than {MOST_ROWS:,} rows, which is the limit. Fit a sample of them.")
    if columns > MOST_FILE_COLUMNS:
        raise InputError(
            f"{what} has {columns:,} columns; the limit is {MOST_FILE_COLUMNS:,}. Keep those that the model uses."
        )


def check_bytes(what: str, size: int, growth: float) -> None:
    """A file of `size` bytes, which takes `growth` times that while it is read."""
    remedy = "Keep only the columns that the model uses."
    if size > MOST_FILE_BYTES:
        raise InputError(f"{what} holds more than {MOST_FILE_BYTES / 1e9:g} GB, which is the limit. {remedy}")
    check_memory(f"Reading {what}", size * growth, remedy)


def check_cells(what: str, rows: int, columns: int) -> None:
    """A file that states its shape before it is read."""
    check_shape(what, rows, columns)
    check_memory(f"Reading {what}", 16 * rows * columns, "Keep only the columns that the model uses.")


def check_memory(what: str, needed: float, remedy: str) -> None:
    if needed > 1e8 and needed > (available := memory()):
        raise InputError(
            f"{what} would take about {min(needed, 1e300) / 1e9:,.1f} GB of memory, and the limit here is "
            f"{available / 1e9:,.1f} GB. {remedy}"
        )


def memory() -> float:
    """The bytes that this process may still take, under the machine's limit, its container's or job's, and its own."""
    if sys.platform == "win32":
        return float("inf")  # which leaves it to MemoryError
    import resource

    page, reserved, resident = os.sysconf("SC_PAGE_SIZE"), 0, 0
    with contextlib.suppress(OSError):
        reserved, resident = map(int, Path("/proc/self/statm").read_text().split()[:2])
    bounds = [(bound, resident) for bound in (page * os.sysconf("SC_PHYS_PAGES"), *_control_group_limits())]
    bounds.append((resource.getrlimit(resource.RLIMIT_DATA)[0], resident))
    bounds.append((resource.getrlimit(resource.RLIMIT_AS)[0], reserved))
    return max(min(bound - page * used for bound, used in bounds if bound > 0), 0)


def _control_group_limits() -> Iterator[int]:
    """Linux's memory limits on this process's control group and its parents, in both versions of the interface."""
    try:
        groups = [line.split(":", 2) for line in Path("/proc/self/cgroup").read_text().splitlines()]
    except OSError:
        return
    for _, controller, name in groups:
        if file := {"": "memory.max", "memory": "memory.limit_in_bytes"}.get(controller):
            group = Path(name.lstrip("/"))
            for level in (group, *group.parents):
                with contextlib.suppress(OSError, ValueError):
                    yield int((Path("/sys/fs/cgroup") / controller / level / file).read_text())
