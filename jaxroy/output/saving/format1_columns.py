"""A table's column or index, from the netCDF array and the JSON description that format 1 has for it.

The array is numbers or strings, which any program can read. Where those lose something, as with tuples, periods or
large integers beside a missing value, the description also lists the `values`, each as JSON or as [type, parts...].
"""

import contextlib
import datetime
import decimal
import re
import uuid
from collections.abc import Callable
from typing import Any

import dateutil.tz
import numpy as np
import pandas as pd

About = dict[str, Any]

_SINGLETONS = {"NA": pd.NA, "NaT": pd.NaT, "nan": np.nan, "inf": np.inf, "-inf": -np.inf}
_READERS: dict[str, Callable[..., Any]] = {
    "singleton": _SINGLETONS.__getitem__,
    "tuple": lambda *items: items,
    "instant": lambda text, zone: pd.Timestamp(text).tz_convert(_zone(zone)) if zone else pd.Timestamp(text),
    "duration": lambda count, unit: pd.Timedelta(np.timedelta64(count, unit)),
    "period": lambda ordinal, frequency: pd.Period(ordinal=ordinal, freq=frequency),
    "interval": pd.Interval,
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "bytes": bytes.fromhex,
    "Decimal": decimal.Decimal,
    "UUID": uuid.UUID,
}


def decode(stored: Any, about: About) -> pd.Index:
    column: pd.Index
    if "values" in about:
        column = pd.Index([_read(value) for value in about["values"]], dtype=object, tupleize_cols=False)
    elif about["type"] == "category":
        levels = decode(about["levels"], about["of"])
        column = pd.CategoricalIndex(pd.Categorical.from_codes(stored, levels, about["ordered"]))
    elif about["type"] == "date":
        column = pd.DatetimeIndex(np.asarray(stored, "int64").view(about["dtype"]))
        column = column.tz_localize("UTC").tz_convert(_zone(about["zone"])) if about["zone"] else column
    elif about["type"] == "number":
        column = pd.Index(np.asarray(stored, about["dtype"]))
    else:
        text = np.array(stored, dtype=object)
        text[about["missing"]] = None
        column = pd.Index(text, dtype=object if "pandas" in about else None)
    if "parts" in about:
        parts = zip(zip(*column, strict=True), about["parts"], strict=True)
        arrays = [_typed(pd.Index(part, dtype=object, tupleize_cols=False), dtype) for part, dtype in parts]
        return pd.MultiIndex.from_arrays(arrays, names=_read(about["names"]))
    if "pandas" in about:
        column = _typed(column, about["pandas"])
    if about.get("frequency"):
        with contextlib.suppress(ValueError):  # a calendar of the user's own has no name
            column.freq = about["frequency"]
    return column.rename(_read(about.get("label", about.get("name"))))


def _typed(column: pd.Index, dtype: str) -> pd.Index:
    """Not every type can be had from its name, as when it holds a time zone. The values then decide."""
    try:
        typed = column.astype(dtype)
    except (TypeError, ValueError, NotImplementedError):
        return column.infer_objects()
    return typed if typed.hasnans == column.hasnans else column  # pandas 2 would spell a missing "str" out


def _read(described: Any) -> Any:
    return _READERS[described[0]](*map(_read, described[1:])) if isinstance(described, list) else described


def _zone(name: str) -> datetime.tzinfo:
    """The zone that prints as `name`. Instants are stored in UTC, which stands in for a zone unknown here."""
    zone: datetime.tzinfo | None = None
    if found := re.fullmatch(r"tzfile\('(?:.*zoneinfo/)?([\w/+-]+)'\)|tz(utc)\(\)", name):
        zone = dateutil.tz.gettz(found[1].lstrip("/")) if found[1] else dateutil.tz.UTC
    elif found := re.fullmatch(r"tzoffset\((?:None|'(.*)'), (-?\d+)\)", name):
        zone = dateutil.tz.tzoffset(found[1], int(found[2]))
    elif found := re.fullmatch(r"pytz\.FixedOffset\((-?\d+)\)", name):
        zone = datetime.timezone(datetime.timedelta(minutes=int(found[1])))
    else:
        with contextlib.suppress(KeyError, ValueError, OSError):
            zone = pd.DatetimeTZDtype(tz=name).tz
    return zone or datetime.UTC
