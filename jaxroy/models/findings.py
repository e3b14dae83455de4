"""What a check returns. Warnings, the report's verdict, a table's notes and `jr.checks` are all written from these."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

from jaxroy.data.errors import JaxroyWarning
from jaxroy.data.files.writing import printable

State = Literal["failed", "warning", "unchecked", "handled", "passed"]
STATES: tuple[State, ...] = ("failed", "warning", "unchecked", "handled", "passed")  # gravest first

# The checks that code outside a model's own folder reads or shares.
CONVERGENCE, DATA, AGAINST_2SLS = "Convergence", "Data", "Against 2SLS"


@dataclass(frozen=True)
class Finding:
    """The outcome of one check. One that applies to a fit but could not be made is "unchecked", and never "passed".

    "handled" means that the estimator allows for what was found. A saved fit keeps its findings, and people send
    those on, so none may name a person, or quote a value of one row: that belongs in `private`.
    """

    check: str  # the assumption, in a word or two: "Overlap"
    state: State
    result: str  # a sentence that stands alone, without its full stop: a headline or a table's note may quote it
    advice: str = ""  # what to do, in a few words
    warning: str = ""  # the whole story, if the user is to be told without asking
    figures: Mapping[str, float] = field(default_factory=dict)  # what was measured, for a program to read
    private: str = field(default="", compare=False)  # the rows, ids or values concerned: announced, and never written

    @property
    def troubled(self) -> bool:
        return self.state in ("failed", "warning")


def noted(notes: Iterable[str]) -> list[Finding]:
    """What reading the table did to it, such as dropping rows or collinear terms, from the notes of `jaxroy.data`."""
    return [
        Finding(DATA, "handled", note.rstrip("."), warning=str(note), private=getattr(note, "private", ""))
        for note in notes
    ]


def warnings_of(findings: Iterable[Finding]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(finding.warning for finding in findings if finding.warning))


def by_check(findings: Iterable[Finding]) -> list[Finding]:
    """One finding a check, gravest first: its own gravest, with the results of any others that are as grave."""
    groups: dict[str, list[Finding]] = {}
    for finding in findings:
        groups.setdefault(finding.check, []).append(finding)
    merged = []
    for group in groups.values():
        gravest = min(group, key=lambda finding: STATES.index(finding.state))
        results = dict.fromkeys(finding.result for finding in group if finding.state == gravest.state)
        merged.append(replace(gravest, result=". ".join(results)))
    return sorted(merged, key=lambda finding: STATES.index(finding.state))


def doubts(findings: Iterable[Finding]) -> list[str]:
    """A clause for each check that did not pass, gravest first: its result, up to any full stop or colon."""
    clauses = (found.result.split(". ")[0].split(": ")[0] for found in by_check(findings) if found.troubled)
    return [
        clause[:1].lower() + clause[1:] if clause[1:2] == " " or clause[1:2].islower() else clause for clause in clauses
    ]


def told(messages: Iterable[str | Finding]) -> list[str]:
    """Each message, or each finding's warning with its private part, for the user's own screen."""
    texts = (m if isinstance(m, str) else m.warning and f"{m.warning} {m.private}".rstrip() for m in messages)
    return [printable(text) for text in dict.fromkeys(texts) if text]


def announce(messages: Iterable[str | Finding], stacklevel: int = 3) -> None:
    """Show them as Python warnings, at the line of the user's code."""
    for text in told(messages):
        warnings.warn(text, JaxroyWarning, stacklevel=stacklevel)
