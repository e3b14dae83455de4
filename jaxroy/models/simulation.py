"""`simulate`: a table with known effects, from any kind of model."""

from typing import Any

import pandas as pd

from jaxroy.data.options import check_arguments, check_count
from jaxroy.models import family_of


def simulate(kind: str = "roy", *, seed: int = 0, **design: Any) -> pd.DataFrame:
    """A table simulated from a family's model; the settings of `design` are on the family's page of the manual.

    `table.attrs["truth"]` holds the true parameters and effects, and `table.attrs["model"]` the arguments of the
    model that generated it: `jr.roy(table, **table.attrs["model"])`.
    """
    generate = family_of(kind).simulate
    return generate(**check_arguments(f"The {kind} design", design, generate), seed=check_count("seed", seed, 0))
