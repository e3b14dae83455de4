"""The names in the result tables, such as ate and beta0[age]: grouping them, and picking among them."""

from collections.abc import Iterable
from typing import Any

from jaxroy.data.errors import InputError, nearest
from jaxroy.models.spec import Effect
from jaxroy.models.vocabulary import ABBREVIATIONS


def split_name(name: str) -> tuple[str, str]:
    """("beta0", "age") from "beta0[age]", and ("ate", "") from "ate"."""
    stem, _, rest = name.partition("[")
    return stem, rest[:-1]


def spoken(name: str) -> str:
    """A name as prose writes it: ATE for ate."""
    return name.upper() if name in ABBREVIATIONS else name


def by_stem(names: Iterable[str]) -> dict[str, list[str]]:
    """Names with brackets under what precedes them, and those without under "", in order of first appearance."""
    groups: dict[str, list[str]] = {}
    for name in names:
        groups.setdefault(split_name(name)[0] if "[" in name else "", []).append(name)
    return groups


def match(known: Iterable[str], wanted: Any) -> list[str]:
    """The known names that are wanted, in the order asked for. "beta0" stands for all of beta0[...]."""
    known = dict.fromkeys(known)
    groups, wanted = by_stem(known), [wanted] if isinstance(wanted, str) else wanted
    if not isinstance(wanted, list | tuple) or not wanted or not all(name and isinstance(name, str) for name in wanted):
        raise InputError(f'names must be a name or a list of them, such as ["ate", "beta1"], not {wanted!r}.')
    found: list[str] = []
    for name in wanted:
        if name not in known and name not in groups:
            raise InputError(f"There is no {name!r} to show. {nearest(name, [*filter(None, groups), *known][:10_000])}")
        found += [name] * (name in known) + groups.get(name, [])
    return list(dict.fromkeys(found))


def choose(quantities: Iterable[Effect], wanted: Any) -> list[Effect]:
    """Those that `match` picks, or all for None."""
    by_name = {quantity.name: quantity for quantity in quantities}
    return [by_name[name] for name in (by_name if wanted is None else match(by_name, wanted))]
