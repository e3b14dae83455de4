"""Simulated choices that follow no likelihood of ours: among several alternatives, and of households over time."""

import numpy as np
import pandas as pd

from jaxroy.data.options import check_count
from jaxroy.models.parts.survey_design import SurveyDesign


def among_several(
    rng: np.random.Generator, survey: SurveyDesign, count: int, ate: float, instrument: float
) -> pd.DataFrame:
    """Alternatives none, a, b, ... Each has an instrument, and gains from its own taste and loses from the others'."""
    labels, n = np.array(["none", *"abcdefghijklmno"[: check_count("alternatives", count, 3, 16) - 1]]), survey.pool
    x, z = rng.standard_normal(n), np.array([survey.by_cluster(own) for own in rng.standard_normal((count - 1, n))])
    tastes, places = rng.gumbel(size=(count, n)) - np.euler_gamma, np.arange(count)[:, None]
    index = np.vstack([0 * x, instrument * z + 0.4 * (-1.0) ** places[1:] * x])
    errors = 0.6 * (tastes - tastes.mean(axis=0)) + survey.share(rng.standard_normal((count, n)), rng)
    chosen, y = np.argmax(index + tastes, axis=0), 1 + ate * places + (0.5 + 0.1 * places) * x + errors
    columns = {
        "y": y[chosen, np.arange(n)],
        "d": labels[chosen],
        "x1": x,
        **{f"z{k}": own for k, own in zip(labels[1:], z, strict=True)},
    }
    kept, design = survey.sample(errors[chosen, np.arange(n)], np.arange(n), rng)
    table, gains = pd.DataFrame(columns)[kept].reset_index(drop=True).assign(**design), (y - y[0])[:, kept]
    weights = design.get("weight", np.ones(len(table)))
    truth: dict[str, float] = {}
    for k, name in enumerate(labels[1:], 1):
        among = {"att": chosen[kept] == k, "ate": 1, "atu": chosen[kept] == 0}
        truth |= {
            f"{stem}[{name}]": float(np.average(gains[k], weights=weights * rows)) for stem, rows in among.items()
        }
    selection = "d ~ " + " + ".join(list(columns)[2:])
    table.attrs = {
        "truth": truth,
        "model": {"outcome": "y ~ x1", "selection": selection, "base": "none", **survey.options},
    }
    return table


def households(rng: np.random.Generator, n: int, periods: int, ate: float, instrument: float) -> pd.DataFrame:
    """A household's lasting ability raises its outcome, its covariate, its instrument and its wish to adopt."""
    ability, (x, z, u, noise) = (
        rng.standard_normal((n, 1)),
        rng.standard_normal((4, n, check_count("periods", periods, 2))),
    )
    x, z = x + 0.5 * ability, z + 0.7 * ability
    d, gain = 0.3 * x + instrument * z + 0.4 * ability + u > 0, ate + 0.2 * x - 0.3 * u
    y0 = 1 + 0.5 * x + ability + 0.4 * u + 0.7 * noise
    columns = {
        "household": np.arange(1, n + 1)[:, None],
        "wave": np.arange(1, periods + 1),
        "y": y0 + d * gain,
        "d": 1 * d,
    }
    table = pd.DataFrame(
        {name: np.broadcast_to(own, d.shape).ravel() for name, own in (columns | {"x1": x, "z": z}).items()}
    )
    truth = {"ate": float(gain.mean()), "att": float(gain[d].mean()), "atu": float(gain[~d].mean())}
    table.attrs = {"truth": truth, "model": {"outcome": "y ~ x1", "selection": "d ~ x1 + z", "mundlak": "household"}}
    return table


def with_known_progress(table: pd.DataFrame) -> pd.DataFrame:
    """From a table with incomplete treatments."""
    table["progress"] = ((table.y - table.y0) / (table.y1 - table.y0)).where(table.complete == 0, 1.0) * table.d
    model = {key: value for key, value in table.attrs["model"].items() if key not in ("nu", "complete")}
    table.attrs["model"] = model | {"progress": "progress"}
    return table
