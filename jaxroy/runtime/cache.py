"""Compiled programs, kept on disk by JAX's persistent cache."""

import contextlib
import functools
import os
import threading
from collections.abc import Iterator
from pathlib import Path

import jax
import jaxlib.utils
import platformdirs
from jax.experimental.compilation_cache.compilation_cache import reset_cache

from jaxroy.runtime.devices import on_cpu

_MOST_BYTES = 2**28
# On a CPU with AVX-512 these log a false alarm of illegal instructions for each entry that they load. XLA's log is then
# quiet while the cache is borrowed, unless the user has chosen its level.
_NOISY = ("0.10.0", "0.10.1")
_lock = threading.Lock()
_open_blocks = 0
_undo = contextlib.ExitStack()


@functools.cache
def cache_folder() -> Path | None:
    """Where programs are kept: the user's cache folder, unless JAXROY_CACHE names another or is "off"."""
    setting = os.environ.get("JAXROY_CACHE", "")
    if setting.lower() in ("off", "0", "false", "no"):
        return None
    folder = Path(setting).absolute() if setting else platformdirs.user_cache_path("jaxroy")
    folder /= "programs"  # a folder of its own, since JAX prunes any file that is named like an entry
    try:
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    except OSError:
        return None
    return folder if os.access(folder, os.W_OK) else None


@contextlib.contextmanager
def compilation_cache() -> Iterator[None]:
    """JAX has one cache for all threads. It is jaxroy's while any such block is open, unless the user has set one."""
    global _open_blocks
    with _lock:
        if not _open_blocks:
            _borrow()
        _open_blocks += 1
    try:
        yield
    finally:
        with _lock:
            _open_blocks -= 1
            if not _open_blocks:
                _undo.close()


def _borrow() -> None:
    read = functools.partial(getattr, jax.config)
    if read("jax_compilation_cache_dir") is not None or not read("jax_enable_compilation_cache"):
        return
    if (folder := cache_folder()) is None:
        return
    _undo.callback(reset_cache)  # or JAX goes on using the folder that it opened, whatever its settings say
    for name, default, ours in (
        ("jax_compilation_cache_dir", None, str(folder)),
        ("jax_persistent_cache_min_compile_time_secs", 1.0, 0.05),
        ("jax_compilation_cache_max_size", -1, _MOST_BYTES if _can_lock(folder) else -1),
    ):
        if read(name) == default:
            jax.config.update(name, ours)
            _undo.callback(_restore, name, default, ours)
    if jaxlib.__version__ in _NOISY and os.environ.get("TF_CPP_MIN_LOG_LEVEL") == "1" and on_cpu():
        jaxlib.utils.absl_set_min_log_level(3)
        _undo.callback(jaxlib.utils.absl_set_min_log_level, 1)


def _restore(name: str, default: object, ours: object) -> None:
    if getattr(jax.config, name) == ours:  # the user may have set it meanwhile
        jax.config.update(name, default)


@functools.cache
def _can_lock(folder: Path) -> bool:
    """JAX prunes under a lock, which some network file systems lack."""
    import filelock

    try:
        with filelock.FileLock(folder / ".lockfile", timeout=10):
            return True
    except (OSError, NotImplementedError):
        return False
