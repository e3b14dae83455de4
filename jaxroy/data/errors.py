"""The one error and the one warning that users see, and the phrases that their messages share."""

import difflib
from collections.abc import Iterable, Sequence
from typing import Any, Self


class InputError(ValueError):
    """The data, a formula or a setting cannot be used. The message names the culprit and the remedy."""


class ForbiddenFormula(InputError):
    """A formula holds Python that no version of jaxroy has allowed."""


class JaxroyWarning(UserWarning):
    """A result exists, but something about it should be known before it is reported."""


class Note(str):
    """A remark on the data that may be saved and sent on. The ids or values concerned are shown, never written."""

    private: str

    def __new__(cls, text: str, private: str = "") -> Self:
        note = super().__new__(cls, text)
        note.private = private
        return note


def nearest(name: str, known: Iterable[Any]) -> str:
    """A sentence that suggests the known name closest to `name`, or lists the known names."""
    names = [str(item) for item in known]
    by_lower = {item.lower(): item for item in names}
    close = difflib.get_close_matches(str(name).lower()[:200], by_lower, n=1, cutoff=0.5)
    if close:
        return f"Did you mean {by_lower[close[0]]!r}?"
    return f"The choices are {listing(names, 12)}." if names else "There are none."


def listing(items: Sequence[Any], limit: int = 5) -> str:
    """The first few items, and a count of the rest."""
    first = ", ".join(str(item)[:200] for item in items[:limit])
    return first if len(items) <= limit else f"{first} and {len(items) - limit:,} more"


def name_rows(labels: Sequence[Any]) -> str:
    """'row 3' or 'rows 3, 8, 9', by the labels of the table's index."""
    return f"{'row' if len(labels) == 1 else 'rows'} {listing(labels)}"


def shown(value: Any, limit: int = 60) -> str:
    """A value as a message quotes it: short, and with control characters spelled out."""
    if not isinstance(value, str):
        return str(value)[:limit]
    return repr(str(value) if len(value) <= limit else f"{value[:limit]}...")


def first_line(error: BaseException) -> str:
    """What a library's error says, without its diagram or its final full stop."""
    return (str(error).strip().splitlines() or [type(error).__name__])[0][:300].rstrip(".")
