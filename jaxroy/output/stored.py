"""A saved fit's model, where the file holds less than a constructor gives."""

import dataclasses
from typing import NoReturn

from jaxroy.data.errors import ForbiddenFormula, InputError
from jaxroy.inference.fit import Fit
from jaxroy.models import FAMILIES, family_of
from jaxroy.models.rebuilding import rebuilt
from jaxroy.models.spec import Draws, Family, Model, Results


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class StoredModel(Model):
    """What a file says of a model: its rows, labels, options and prior, without the arrays of its likelihood."""

    refusal: str = ""


class StoredFit(Fit):
    """The draws of a model that cannot be built again."""

    def _synopsis(self) -> tuple[str, str]:
        return f"{self.model.kind} fit of {self.model.rows.used:,} rows", "Its draws and summary only."


@dataclasses.dataclass(frozen=True)
class _Absent:
    """In place of a model's arrays, so that whatever reaches for them gets the reason."""

    refusal: str

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(name) if name.startswith("_") else InputError(self.refusal)


def rebuild(stored: StoredModel, draws: Draws) -> tuple[Model, Draws]:
    """The whole model with its draws, or else `stored` with the reason why it cannot be had."""
    if stored.kind not in FAMILIES:
        from jaxroy.models.custom.family import LOADED

        return dataclasses.replace(stored, family=LOADED[0], results=LOADED[1]), draws
    try:
        model, draws = family_of(stored.kind).from_format1(stored, draws) or (rebuilt(stored), draws)
    except ForbiddenFormula:  # jaxroy did not write this file
        raise
    except ValueError as error:
        refusal = (
            "This version of jaxroy cannot build the saved fit's model as it was fitted. Its draws and summary are "
            f"intact, but effects, predictions and evidence need a new fit. The reason: {error}"
        )
        absent, family = _Absent(refusal), Family.lacking(refusal)
        return dataclasses.replace(
            stored, refusal=refusal, family=family, results=Results.lacking(refusal), data=absent, info=absent
        ), draws
    return dataclasses.replace(model, findings=stored.findings), draws
