"""The further fixed effects that `absorb` names: each row's level of each term."""

import re
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from jaxroy.data.columns import is_text
from jaxroy.data.errors import InputError, listing, name_rows
from jaxroy.data.panel import Coding, code
from jaxroy.data.table import select_columns
from jaxroy.models.findings import Finding, noted
from jaxroy.models.twfe.design.panel import Panel
from jaxroy.models.twfe.design.request import Terms
from jaxroy.numerics.indicators import indicators

_MOST_LINKED = 3000  # levels that must be solved for together
_MOST_SHARE = 0.75  # of a level that one cluster is taken to hold, unless it holds all


class Term(NamedTuple):
    columns: tuple[str, ...]
    keys: pd.MultiIndex  # the columns' labels in each level
    of_row: np.ndarray
    by_period: bool  # whether each level lies in one period

    def label(self, key: tuple[str, ...]) -> str:
        return ":".join(f"{name}={value}" for name, value in zip(self.columns, key, strict=True))

    def place(self, data: pd.DataFrame, fitted: pd.DataFrame) -> np.ndarray:
        """The levels of new rows."""
        table = select_columns(data, self.columns, [name for name in self.columns if is_text(fitted[name])])
        codings = [code(table[name]) for name in self.columns]
        keys = pd.MultiIndex([coding.labels for coding in codings], [coding.codes for coding in codings])
        if (unseen := (places := self.keys.get_indexer(keys)) < 0).any():
            raise InputError(
                f"The fit has no fixed effect for {self.label(keys[unseen.argmax()])} "
                f"({name_rows(table.index[unseen])} of the new data). Predict only for the levels that it used."
            )
        return np.asarray(places)


def check_absorb(value: object) -> Terms:
    """From "region:year + age", or a list of such. fixest's ^ and Stata's # cross columns too."""
    if value is None:
        return ()
    parts = list(value) if isinstance(value, list | tuple) else [value]
    if all(isinstance(part, str) for part in parts):
        written = [term for part in parts for term in re.findall(r"(?:`[^`]*`|[^+`])+", str(part)) or [""]]
        names = [re.findall(r"(?:`[^`]*`|[^:^#`])+", term) for term in written]
        terms = tuple(dict.fromkeys(tuple(dict.fromkeys(name.strip(" `") for name in term)) for term in names))
        if all(term and all(term) for term in terms):
            return terms
    raise InputError(f'absorb must name columns, as in "region:year" or ["state:year", "age"], not {value!r}.')


def refuse_slopes(absorb: Terms, headers: Collection[object]) -> None:
    """Stata's region#c.year and fixest's region[year] are slopes, and the nearest column would make them levels."""
    for term in absorb:
        for name in (name for name in term if name not in headers):
            if match := re.fullmatch(r"c\.(?P<x>.+)|(?P<group>[^[]+)\[+(?P<inner>[^]]+)]+", name):
                groups = [match["group"]] if match["group"] else [re.sub(r"^i\.", "", g) for g in term if g != name]
                slope = ":".join([*(f"C({group})" for group in groups), match["x"] or match["inner"]])
                raise InputError(
                    f"absorb takes levels, and {name} is a slope on a continuous column. Add {slope} to the formula, "
                    "or pass trends=True for a trend in each unit."
                )


def read_terms(absorb: Terms, table: pd.DataFrame, panel: Panel, time: str) -> tuple[Term, ...]:
    """The largest comes first, and the periods are the last."""
    crossed = (_cross(columns, table, panel, time) for columns in absorb if columns != (time,))
    periods = Term((time,), pd.MultiIndex.from_arrays([panel.periods.labels]), panel.periods.codes, True)
    return *sorted(crossed, key=lambda term: -len(term.keys)), periods


def find_blocks(terms: Sequence[Term], panel: Panel) -> np.ndarray:
    """A block for each level of the first term, such that no unit has rows in two. Too large a one is refused."""
    from scipy.sparse.csgraph import connected_components

    count = len(terms[0].keys)
    links = indicators(panel.units.codes, panel.shape[1]).T @ indicators(terms[0].of_row, count)
    blocks = connected_components(sparse.block_array([[None, links.T], [links, None]]), directed=False)[1][:count]
    if (linked := np.bincount(blocks).max() + sum(len(term.keys) for term in terms[1:])) > _MOST_LINKED:
        raise InputError(
            f"absorb has {linked:,} levels that must be solved for together; the most is {_MOST_LINKED:,}. Only its "
            "largest term may have more, in groups of units such as the states of state:year. Use coarser terms, and "
            "put a continuous covariate in the formula."
        )
    return np.asarray(blocks)


def idle_terms(terms: Sequence[Term], kept: np.ndarray) -> list[Finding]:
    """`kept` says of the terms' levels, end to end, whether each has an effect of its own."""
    parts = np.split(kept, np.cumsum([len(term.keys) for term in terms]))
    idle = [":".join(term.columns) for term, own in zip(terms[:-1], parts, strict=False) if not own.any()]
    return noted([f"Absorbing {listing(idle)} changes nothing: the other fixed effects already span it."] * bool(idle))


def unseen_share(terms: Iterable[Term], weights: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """For each row, the share of its owner's shock in that period that the terms' effects take from its residual."""
    found = np.zeros(len(weights))
    for term in (term for term in terms if term.by_period):
        pairs = owners if np.bincount(owners).max() == 1 else combine(owners, term.of_row)
        share = np.bincount(pairs, weights)[pairs] / np.maximum(np.bincount(term.of_row, weights), 1e-300)[term.of_row]
        found = np.maximum(found, share * (share < 1 - 1e-9))  # a level within an owner hides nothing
    return np.minimum(found, _MOST_SHARE)


def combine(first: np.ndarray, *others: np.ndarray) -> np.ndarray:
    """A code from 0 for each combination of these codes that occurs, in lexical order."""
    for codes in others:
        keys = first.astype(np.int64) * (int(codes.max()) + 1) + codes
        if (keys[1:] >= keys[:-1]).all():  # as in a sorted panel
            first = np.append(0, np.cumsum(keys[1:] > keys[:-1]))
        elif keys.max() < 16 * len(keys):  # few enough to tick off, which is faster than sorting
            seen = np.zeros(keys.max() + 1, dtype=bool)
            seen[keys] = True
            first = (np.cumsum(seen, dtype=np.int32) - 1)[keys].astype(np.int64)
        else:
            first = pd.factorize(keys, sort=True)[0]
    return first


def members(codes: np.ndarray) -> np.ndarray:
    """One row of each code."""
    found = np.empty(codes.max() + 1, dtype=int)
    found[codes] = np.arange(len(codes))
    return found


def _cross(columns: tuple[str, ...], table: pd.DataFrame, panel: Panel, time: str) -> Term:
    codings: list[Coding] = [panel.periods if name == time else code(table[name]) for name in columns]
    of_row = combine(*(coding.codes for coding in codings))
    member = members(of_row)
    keys = pd.MultiIndex([coding.labels for coding in codings], [coding.codes[member] for coding in codings])
    return Term(columns, keys, of_row, bool((panel.periods.codes[member][of_row] == panel.periods.codes).all()))
