"""The model families. Each is a folder whose `KIND` gives the rest of the library all that it needs."""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from jaxroy.models.spec import Kind

FAMILIES = (
    "roy",
    "panel_roy",
    "tobit",
    "twfe",
    "heckman",
    "hurdle",
)


def family_of(kind: str) -> "Kind":
    """The constructor and the simulator of one of `FAMILIES`, by its name."""
    from jaxroy.data.options import check_choice

    if check_choice("kind", kind, FAMILIES) == "heckman":  # a Roy model that shows one arm
        return importlib.import_module("jaxroy.models.roy").HECKMAN
    return importlib.import_module(f"jaxroy.models.{kind}").KIND
