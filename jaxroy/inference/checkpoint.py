"""Checkpoints of a run's chains, from which the same command resumes to the same draws.

Random numbers depend only on the seed and the iteration, so the states after a chunk are all that a restart needs. A
run has a stage for each sampler that it tries, and each stage keeps, as NumPy archives without pickles: its tuning, the
draws so far in files that are never rewritten, and the latest states, which are written last.
"""

import contextlib
import dataclasses
import hashlib
import json
import os
import signal
import sys
import threading
import time
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxroy.data.errors import InputError
from jaxroy.data.files.writing import plain, whole, write_json
from jaxroy.inference.identity import differences, versions
from jaxroy.mcmc.driver import Chains, Clock, Sampler, join, run_chunks
from jaxroy.models.spec import Model
from jaxroy.numerics.padding import with_zeros, without_zeros
from jaxroy.runtime.devices import platform

_LAYOUT = 3  # raise it when a sampler's states or statistics change their meaning, and older chains start again


@dataclasses.dataclass
class Checkpoint:
    """`chunks` stands in for the driver's `run_chunks`."""

    folder: Path
    identity: dict[str, Any]  # everything that the draws depend on
    interval: float = 1.0  # the fewest seconds between saves
    stages: int = 0

    def chunks(self, sampler: Sampler, seed: int, clocks: list[Clock], states: Any) -> Iterator[tuple[Any, Chains]]:
        """The saved chunks, then the others. SIGTERM takes effect once the chunk under way has been saved."""
        stem, self.stages = f"stage{self.stages}", self.stages + 1
        sampler, states, saved = self._restore(stem, sampler, clocks, states)
        if saved:
            print(f"Resuming from the checkpoint, at chunk {len(saved):,} of {len(clocks):,}", file=sys.stderr)
        yield from ((states, chunk) for chunk in saved)

        done, pending = len(saved), []
        began = due = time.monotonic()
        with _deferring_sigterm() as stopping:
            for result in run_chunks(sampler, seed, clocks[done:], states):
                pending.append(result[1])
                last = done + len(pending) == len(clocks)
                if (now := time.monotonic()) >= due or stopping.is_set() or last:
                    self._save(stem, sampler, clocks, done, pending, result[0])
                    done, pending, end = done + len(pending), [], time.monotonic()
                    # Saves thin out as the run grows, so that days leave few files, and take at most 5% of its time.
                    due = end + self.interval * max(1, (end - began) / 100, 20 * (end - now))
                    if stopping.is_set():
                        print("Stopped at a checkpoint. The same command resumes the run.", file=sys.stderr, flush=True)
                        break
                yield result

    def clear(self) -> None:
        """Remove the checkpoint's own files, and its folder if that leaves it empty."""
        for pattern in ("stage*.npz", ".*.partial", "identity.json"):
            for path in self.folder.glob(pattern):
                path.unlink()
        with contextlib.suppress(OSError):
            self.folder.rmdir()

    def _save(
        self, stem: str, sampler: Sampler, clocks: list[Clock], done: int, chunks: list[Chains], states: Any
    ) -> None:
        if not done:
            write_json(self.identity, self.folder / "identity.json")
            tuning = {"layout": _layout(sampler, clocks), **_leaves(sampler.arguments)}
            _write(self.folder / f"{stem}-tuning.npz", tuning)
        joined = join(chunks)
        counts = [chunk.positions.shape[1] for chunk in chunks]
        _write(self.folder / f"{stem}-draws{done}.npz", {"counts": counts, "positions": joined[0], **joined.stats})
        _write(self.folder / f"{stem}-states.npz", {"done": done + len(chunks), **_leaves(states)})

    def _restore(
        self, stem: str, sampler: Sampler, clocks: list[Clock], states: Any
    ) -> tuple[Sampler, Any, list[Chains]]:
        """The saved tuning replaces the fresh one, which on another machine may differ in its last digits."""
        if not (self.folder / f"{stem}-states.npz").exists():
            return sampler, states, []
        try:
            tuning, latest = (_read(self.folder / f"{stem}-{part}.npz") for part in ("tuning", "states"))
            if tuning["layout"] != _layout(sampler, clocks):
                raise ValueError("the sampler was tuned differently")
            saved: list[Chains] = []
            while len(saved) < latest["done"]:
                stats = _read(self.folder / f"{stem}-draws{len(saved)}.npz")
                counts, joined = stats.pop("counts"), Chains(stats.pop("positions"), stats)
                for end, count in zip(counts.cumsum(), counts, strict=True):
                    saved.append(jax.tree.map(lambda leaf, part=slice(end - count, end): leaf[:, part], joined))
            return (
                dataclasses.replace(sampler, arguments=_fill(sampler.arguments, tuning)),
                _fill(states, latest),
                saved,
            )
        except (OSError, EOFError, KeyError, ValueError, zipfile.BadZipFile) as error:
            print(f"The checkpoint cannot be used ({error}), so the chains start again.", file=sys.stderr)
            for path in self.folder.glob(f"{stem}-*.npz"):
                path.unlink()
            return sampler, states, []


def open_checkpoint(folder: Path, model: Model, settings: Mapping[str, Any], replace: bool = False) -> Checkpoint:
    """The checkpoint of this run. One that belongs to another run is refused, or with `replace` removed."""
    identity = {
        "data": hashlib.sha256(pd.util.hash_pandas_object(model.table).to_numpy().tobytes()).hexdigest(),
        "model": {"kind": model.kind, **model.options},
        "sampler": settings,
        "versions": versions(),
        "device": platform(),
    }
    checkpoint = Checkpoint(folder, plain(identity))
    try:
        changed = differences(json.loads((folder / "identity.json").read_text(encoding="utf-8")), checkpoint.identity)
    except (OSError, ValueError):
        checkpoint.clear()
        return checkpoint
    if changed and not replace:
        raise InputError(
            f"{folder.parent} holds an unfinished run that differs in {', '.join(changed)}. Restore that to resume it, "
            "choose another --out, or start again with --force."
        )
    if changed:
        checkpoint.clear()
    return checkpoint


@contextlib.contextmanager
def _deferring_sigterm() -> Iterator[threading.Event]:
    """An event that SIGTERM sets. The signal has its usual effect when the block ends."""
    received = threading.Event()
    if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield received
        return
    signal.signal(signal.SIGTERM, lambda number, frame: received.set())
    try:
        yield received
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        if received.is_set():
            signal.raise_signal(signal.SIGTERM)
            raise SystemExit(128 + signal.SIGTERM)  # a container's first process outlives its own signals


def _layout(sampler: Sampler, clocks: list[Clock]) -> str:
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves((sampler.arguments, sampler.states))]
    return repr((_LAYOUT, sampler.name, len(clocks), [int(value) for value in clocks[-1]], shapes))


def _leaves(tree: Any) -> dict[str, Any]:
    return {f"leaf{place}": without_zeros(np.asarray(leaf)) for place, leaf in enumerate(jax.tree.leaves(tree))}


def _fill(tree: Any, saved: Mapping[str, np.ndarray]) -> Any:
    """`tree` with the saved leaves. Those that are unchanged keep their type, and so their compiled program."""
    fresh, structure = jax.tree.flatten(tree)
    found = [with_zeros(saved[f"leaf{place}"], *np.shape(leaf)) for place, leaf in enumerate(fresh)]
    leaves = [old if np.array_equal(old, new) else new for old, new in zip(fresh, found, strict=True)]
    return jax.tree.unflatten(structure, leaves)


def _write(path: Path, arrays: Mapping[str, Any]) -> None:
    with whole(path) as scratch, scratch.open("wb") as file:
        np.savez(file, **arrays)
        file.flush()
        os.fsync(file.fileno())


def _read(path: Path) -> dict[str, np.ndarray]:
    with path.open("rb") as file:
        return dict(np.load(file, allow_pickle=False))
