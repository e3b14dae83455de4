"""The likelihoods' cases: a module for each family, whose `CASES` hold the data and the peers' models.

`defaults` has those of the plain calls.
"""

import importlib
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Case:
    """Each peer takes the jaxroy model, for its standardised arrays and its prior, and writes its own likelihood.

    It records every parameter of the summary under jaxroy's name and in the user's units. Peers import their libraries
    inside their functions, so that no side pays for another's imports.
    """

    about: str
    model: Callable[[], Any]  # builds the data and the jaxroy model
    numpyro: Callable[[Any], Any] | None = None  # model -> a NumPyro kernel, whose model takes no arguments
    stan: Callable[[Any], tuple[str, dict, dict]] | None = None  # model -> a .stan file here, data, `sample` options
    gibbs: bool = False  # whether to time the paper's sampler too


def all_cases() -> dict[str, Case]:
    from jaxroy.models import FAMILIES  # not at the top: the peers of the default calls have no jaxroy

    kinds = *FAMILIES, "custom", *["posteriordb"] * ("POSTERIORDB" in os.environ)
    modules = (importlib.import_module(f"benchmarks.{kind}") for kind in kinds)
    return {name: case for module in modules for name, case in module.CASES.items()}
