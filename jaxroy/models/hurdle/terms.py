"""The names that a hurdle model's effects are reported under, and how each moves the two parts."""

import functools

from jaxroy.data.errors import listing
from jaxroy.models.hurdle.sample import HurdleModel
from jaxroy.models.parts.participation.covariates import Covariates, Terms, choose_terms
from jaxroy.models.parts.participation.slopes import Moves


class BothParts:
    """A variable moves every column that is computed from it, in either part."""

    def __init__(self, model: HurdleModel) -> None:
        of = functools.partial(Covariates, table=model.table, weights=model.survey.weights)
        how_much = of(model.info.how_much)
        self.parts = (how_much if model.info.whether is model.info.how_much else of(model.info.whether)), how_much
        self.names = list(dict.fromkeys([*how_much.names, *self.parts[0].names]))
        self.reported = [name for name in self.names if name != "Intercept"] or self.names

    def chosen(self, terms: Terms) -> dict[str, Moves]:
        return {name: self.moves(name) for name in choose_terms(terms, self.reported, self.names)}

    def leading(self, most: int) -> tuple[dict[str, Moves], int]:
        """The first of the terms that hold nothing related fixed, and how many there are."""
        names = [name for name in self.reported if not self.held_fixed(name)] or self.reported
        return {name: self.moves(name) for name in names[:most]}, len(names)

    def moves(self, name: str) -> Moves:
        found = {part: part.move(name) for part in set(self.parts) if name in part.names}
        if held := self.held_fixed(name):
            note = f"holds {listing(held, 3)} fixed"
            found = {part: move._replace(note=note, quantity=None) for part, move in found.items()}
        return Moves(*map(found.get, self.parts))

    def held_fixed(self, name: str) -> list[str]:
        """The columns that share a variable with this name and do not move with it, as x beside log(x)."""
        variables = set().union(*(part.sources.get(name, ()) for part in self.parts))
        held: list[str] = []
        for part in self.parts:
            related = (other for other in part.design.names if part.sources[other] & variables)
            held += part.held_fixed(name) if name in part.names else related
        return list(dict.fromkeys(held))
