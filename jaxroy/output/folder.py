"""A folder of results: one run writes it at a time, and its files are replaced all together or not at all."""

import contextlib
import os
import shutil
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from jaxroy.data.errors import InputError, listing

RUN_FILES = ("posterior.nc", "summary.csv", "effects.csv", "report.html", "run.json")
_SCRATCH = ".new.partial"


def check_vacant(folder: Path, force: bool) -> None:
    """A run may replace nothing unasked, but for the files that it was killed while moving in."""
    if (folder / "study.json").exists():
        raise InputError(f"{folder} holds a study. Choose another --out.")
    present = [name for name in RUN_FILES if os.path.lexists(folder / name)]
    finished = RUN_FILES[-1] in present
    if present and not force and (finished or not (folder / _SCRATCH / RUN_FILES[-1]).exists()):
        what = "a finished run" if finished else listing(present)
        raise InputError(f"{folder} holds {what}. Choose another --out, or replace it with --force.")


def check_replaceable(path: Path, force: bool, what: str, is_ours: Callable[[bytes], bool]) -> None:
    """A command writes over its own earlier output, and over any other file only by force."""
    with contextlib.suppress(OSError):  # writing will then say what is wrong
        if not force and path.is_file():
            with path.open("rb") as file:
                if (start := file.read(2**16)) and not is_ours(start):
                    raise InputError(f"{path} exists, and is not {what}. Choose another --out, or use --force.")


@contextlib.contextmanager
def claim(folder: Path) -> Iterator[None]:
    """Create the folder and keep other runs out of it. The lock dies with the process, however that ends."""
    with contextlib.ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"Cannot create the folder {folder}: {error.strerror}.") from None
        if not os.access(folder, os.W_OK):
            raise InputError(f"Cannot write in the folder {folder}.")
        try:
            import fcntl

            handle = os.open(folder, os.O_RDONLY)
            stack.callback(os.close, handle)
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"Another run is writing to {folder}. Wait for it, or choose another folder.") from None
        except (ImportError, OSError):
            pass  # Windows and some network file systems have no such locks
        yield


@contextlib.contextmanager
def replacing(folder: Path, names: Sequence[str]) -> Iterator[Path]:
    """A scratch folder for the files `names`, which take the place of those in `folder` if the block ends well.

    A name that the block does not write is removed. The last name marks a whole set: it leaves first, and comes last.
    A file keeps the permissions of the one that it replaces, and is written through a link.
    """
    from jaxroy.data.files.writing import copy_permissions, whole

    new, old = folder / _SCRATCH, folder / _SCRATCH / "old"
    shutil.rmtree(new, ignore_errors=True)  # a killed run's
    try:
        new.mkdir(0o700, parents=True)
        old.mkdir()
        yield new
        if taken := [name for name in names if (folder / name).is_dir()]:
            raise InputError(f"Cannot write {folder / taken[0]}: a folder has that name.")
        rewritten = [name for name in names if (new / name).is_file() and os.path.lexists(folder / name)]
        linked = [name for name in rewritten if (folder / name).is_symlink() or (folder / name).stat().st_nlink > 1]
        for name in rewritten:
            copy_permissions(folder / name, new / name)
        moves = [(folder / name, old / name) for name in reversed(names) if name not in linked]
        moves += [(new / name, folder / name) for name in names if name not in linked]
        with contextlib.ExitStack() as undo:
            for source, target in moves:
                if source.exists():
                    source.replace(target)
                    undo.callback(target.replace, source)
            for name in linked:
                with whole(folder / name) as scratch:
                    shutil.copyfile(new / name, scratch)
            undo.pop_all()
    except OSError as error:
        message = f"Cannot write {error.filename or folder}: {error.strerror or error}."
        raise InputError(message.replace(str(new), str(folder))) from None
    except InputError as error:
        raise InputError(str(error).replace(str(new), str(folder))) from None
    finally:
        shutil.rmtree(new, ignore_errors=True)
