"""The config that `jaxroy init` writes, from the data's columns and the family's signatures and docstrings."""

import inspect
import json
import re
import textwrap
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxroy.cli.config import functions, keys_of
from jaxroy.data.columns import clean, holds_numbers, is_text
from jaxroy.data.errors import InputError, listing
from jaxroy.data.files.read import NOTES, read_table
from jaxroy.data.files.writing import printable
from jaxroy.data.formulas.formula import as_term
from jaxroy.data.panel import label
from jaxroy.models import family_of

_MOST_LISTED = 500


def config_template(kind: str, data: str, written_as: str, encoding: str | None = None) -> str:
    family, frame = family_of(kind), read_table(data, encoding)
    examples = family.simulate(seed=0).attrs["model"]
    lines = [
        *_comment((inspect.getdoc(family.construct) or kind).partition("\n\n")[0]),
        *_comment('Fill in each "" below, then run jaxroy fit on this file. To change an option, remove its #.'),
        "",
        f"data = {_toml(written_as)}  # from this file's folder",
        "",
        *_comment(f"The data have {len(frame):,} rows, and these columns:"),
        *_columns(frame),
        *(line for note in frame.attrs.get(NOTES, ()) for line in _comment(note)),
    ]
    takers = functions(kind)
    for table in ("model", "sampler", "effects"):
        lines += ["", f"[{table}]", *[f"kind = {_toml(kind)}"] * (table == "model")]
        lines += [line for taker in takers[table] for line in _keys(*taker, examples if table == "model" else {})]
    if encoding:
        lines[lines.index("# encoding =")] = f"encoding = {_toml(encoding)}"
    return "\n".join(lines) + "\n"


def _keys(function: Callable[..., Any], skip: int, examples: Mapping[str, Any]) -> Iterator[str]:
    section = (inspect.getdoc(function) or "").partition("Args:\n")[2].partition("\n\n")[0]
    meanings = dict(re.findall(r"(?m)^    (\w+): (.*(?:\n        .*)*)", section))
    for name, key in keys_of(function, skip).items():
        yield from ("", *_comment(meanings.get(name, "")))
        example = f"  # such as {_toml(examples[name])}" if examples.get(name) is not None else ""
        if key.default is key.empty:
            yield f'{name} = ""{example}'
        else:
            yield f"# {name} ={example}" if key.default is None else f"# {name} = {_toml(key.default)}"


def _columns(frame: pd.DataFrame) -> Iterator[str]:
    names = [as_term(str(name)) for name in frame.columns[:_MOST_LISTED]]
    width = min(max(map(len, names), default=0), 32)
    for position, name in enumerate(names):
        yield printable(f"#   {name:<{width}}  {_describe(frame.iloc[:, position])}")
    if frame.shape[1] > len(names):
        yield f"#   and {frame.shape[1] - len(names):,} more"


def _describe(column: pd.Series) -> str:
    try:
        present = clean(column).dropna()
    except InputError:
        return "unusable: its cells are not single values"
    count, missing = present.nunique(), len(column) - len(present)
    if not count:
        return "empty"
    if present.dtype.kind in "iuf" and count > 2:
        about = f"numbers from {present.min():.7g} to {present.max():.7g}"
    elif present.dtype.kind == "M":
        about = f"dates from {label(present.min())} to {label(present.max())}"
    else:
        values = listing(sorted(label(value)[:20] for value in present.unique()[:1000].tolist()), 4)
        about = values if count <= 4 else f"{count:,} different labels"
        about = f"numbers mixed with text: {about}" if is_text(present) and holds_numbers(present) else about
    return about + (f"; {missing:,} missing" if missing else "")


def _comment(text: str) -> list[str]:
    return [printable(f"# {line}") for line in textwrap.wrap(" ".join(text.split()), 108)]


def _toml(value: Any) -> str:
    if isinstance(value, list | tuple | np.ndarray):
        return f"[{', '.join(_toml(item) for item in value)}]"
    if isinstance(value, Mapping):
        return f"{{ {', '.join(f'{key} = {_toml(item)}' for key, item in value.items())} }}"
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str | bool) else str(value)
