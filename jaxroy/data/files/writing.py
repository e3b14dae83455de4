"""Writing files whole or not at all, and as text that other programs can trust."""

import contextlib
import errno
import json
import math
import os
import re
import shutil
import threading
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxroy.data.errors import InputError

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_CONTROLS = re.compile("[\0-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]")
_ESTIMATES = ("mean", "sd", "lower", "median", "upper", "p_positive", "ess_bulk", "ess_tail", "r_hat")


def check_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path) or "\0" in str(path):
        raise InputError(f"path must name a file, not {path!r}.")
    return Path(path).expanduser()


@contextlib.contextmanager
def whole(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A scratch path to write to, which replaces `path` only if the block ends without an error.

    An existing file keeps its permissions, and a link stays a link, to a file with the new content.
    """
    target = Path(os.path.realpath(path))
    scratch = target.parent / f".{target.name[:100]}.{os.getpid()}.{threading.get_ident()}.partial"
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        if target.is_file():
            if not os.access(target, os.W_OK):
                raise PermissionError(errno.EACCES, "it is read-only")
            scratch.touch(0o600)
            copy_permissions(target, scratch)
        yield scratch
        if target.exists() and (target.stat().st_nlink > 1 or not target.is_file()):  # a new file would not do
            with scratch.open("rb") as source, target.open("wb") as copy:
                shutil.copyfileobj(source, copy)
        else:
            scratch.replace(target)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from None
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()


def copy_permissions(source: Path, target: Path) -> None:
    """Its group too, where that is allowed: the same mode under another group would let other people in."""
    with contextlib.suppress(OSError, LookupError, AttributeError):  # the last on Windows, which has no groups
        os.chown(target, -1, source.stat().st_gid)
    with contextlib.suppress(OSError):  # some file systems have no modes
        shutil.copymode(source, target)


def printable(text: object) -> str:
    """A label on one line, without the control characters that would upset a terminal, a page or an SVG file."""
    text = str(text)
    return text if text.isprintable() else "".join(letter if letter.isprintable() else " " for letter in text)


def plain(value: Any) -> Any:
    """`value` in strict JSON's types. Infinity becomes "inf", which the constructors read back, and NaN null."""
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, pd.DataFrame | pd.Series):  # whose text would quote its rows
        return "..."
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value if value is None or isinstance(value, str | int | float) else str(value)


def write_text(text: str, path: Path) -> None:
    with whole(path) as scratch:
        scratch.write_text(text, encoding="utf-8", errors="backslashreplace")  # a path may hold bytes that are no text


def write_json(value: Any, path: Path) -> None:
    text = json.dumps(plain(value), indent=2, ensure_ascii=False)
    write_text(_CONTROLS.sub(lambda found: f"\\u{ord(found[0]):04x}", text) + "\n", path)


def write_csv(table: pd.DataFrame, path: Path, index: bool = True) -> None:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe. Control characters become spaces."""

    def harmless(cell: Any) -> Any:
        if not isinstance(cell, str):
            return cell
        return "'" * cell.startswith(_FORMULA_STARTS) + _CONTROLS.sub(" ", cell)

    table = table.reset_index(drop=not index).rename(columns=harmless)
    text = {name: table[name].astype(object).map(harmless) for name in table if table[name].dtype.kind not in "biufM"}
    with whole(path) as scratch:
        table.assign(**text).to_csv(scratch, index=False, encoding="utf-8")


def read_estimates(path: Path) -> pd.DataFrame:
    """The estimates and notes in a table of effects or parameters, as they were before `write_csv`."""

    def original(cell: str) -> str:
        return cell[1:] if cell.startswith("'") and cell[1:].startswith(_FORMULA_STARTS) else cell

    table = pd.read_csv(path, dtype=str, keep_default_na=False).map(original).set_index("name")
    numbers = {name: [float(cell or "nan") for cell in table[name]] for name in _ESTIMATES}
    return pd.DataFrame(numbers, index=table.index).assign(note=table["note"])
