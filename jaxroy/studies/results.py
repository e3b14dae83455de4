"""What a study returns: each replication's rows, and their summary with its Monte Carlo errors."""

import json
import numbers
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxroy.data.errors import InputError, listing
from jaxroy.data.options import check_choice, check_count
from jaxroy.models.charts import Chart
from jaxroy.studies.calibration import uniformity
from jaxroy.studies.charts import CHARTS, SUSPECT
from jaxroy.studies.columns import SUMMARY
from jaxroy.studies.plan import Plan, without_folders

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    summary: pd.DataFrame  # a row for each grid point, model and quantity
    replications: pd.DataFrame  # the same for each replication, and a row with `error` for each that failed
    warnings: tuple[str, ...]
    converged: bool  # whether at least half of the replications did, for every grid point and model
    plan: Plan

    def charts(self, kind: str) -> list[Chart]:
        """The pages of one kind of plot, as plain data."""
        return CHARTS[check_choice("kind", kind, CHARTS)](self.plan, self.summary, self.replications)

    def plot(self, kind: str = "bias", *, page: int = 1) -> "Figure":
        """A figure of "bias", "rmse", "coverage" or "ranks". A large study has several pages of each."""
        from jaxroy.output.plots.drawing import draw

        charts = self.charts(kind)
        if check_count("page", page) > len(charts):
            raise InputError(f"The {kind} plot has no page {page}: it has {len(charts)}.")
        return draw(charts[page - 1])

    def __repr__(self) -> str:
        grid = [name for name in self.summary if name not in SUMMARY]
        shown = ["truth", "bias", "rmse", "coverage", "width", *["rank_p"] * self.plan.calibrate, "converged", "failed"]
        table = self.summary[[*grid, *["model"] * (len(self.plan.models) > 1), "name", *shown]]
        return table.to_string(index=False, float_format="{:.3f}".format, na_rep="", max_rows=120)


def conclude(plan: Plan, tables: list[pd.DataFrame]) -> Study:
    """The study from its batches' rows, in whatever order they came."""
    rows = pd.concat(tables, ignore_index=True)
    order = {model.name: place for place, model in enumerate(plan.models)}
    rows = rows.iloc[np.lexsort((rows["replication"], rows["model"].map(order), rows["point"]))].reset_index(drop=True)
    lines, notes, converged = [], [], True
    for (point, model), cell in rows.groupby(["point", "model"], sort=False):
        errors = cell["error"].dropna()
        counts = {"point": point, "model": model, "failed": len(errors)}
        groups = list(cell.groupby("name", sort=False)) or [("", cell.iloc[:0])]  # even if every replication failed
        lines += [counts | {"name": name} | _summarise(plan, group, len(errors)) for name, group in groups]
        sound = int(cell.groupby("replication")["converged"].all().sum())
        converged &= 2 * sound >= plan.replications
        where = ", ".join(filter(None, [f"model {model}", plan.describe(point)]))
        if len(errors):
            notes.append(
                f"{len(errors):,} of {plan.replications:,} replications failed ({where}), and the summary rests on the "
                f"others. The commonest error: {errors.mode().iloc[0]}"
            )
        if stuck := plan.replications - sound - len(errors):
            notes.append(
                f"{stuck:,} of {plan.replications:,} replications did not converge ({where}). They are in the summary; "
                "more draws or thinning may help."
            )
    summary = pd.DataFrame(lines, columns=list(SUMMARY))
    notes += _calibration_warnings(summary)
    return Study(_with_grid(plan, summary), _with_grid(plan, rows), tuple(notes), converged, plan)


def _summarise(plan: Plan, rows: pd.DataFrame, failed: int) -> dict[str, Any]:
    """One quantity. Its estimate is the posterior mean, or the median where there is no mean."""
    converged = rows["converged"].sum() / plan.replications
    rows = rows[rows["median"].notna() & rows["truth"].notna()]
    count = len(rows)
    line = {"converged": converged, "replications": count, "missing": plan.replications - failed - count}
    if not count:
        return line
    estimate = rows["mean"].fillna(rows["median"])
    error, width = estimate - rows["truth"], rows["upper"] - rows["lower"]
    bounded = rows[width.notna()]  # a rival may give no interval
    coverage = ((bounded["lower"] <= bounded["truth"]) & (bounded["truth"] <= bounded["upper"])).mean()
    rmse = np.sqrt((error**2).mean())
    return line | {
        "truth": rows["truth"].mean(),
        "estimate": estimate.mean(),
        "bias": error.mean(),
        "bias_mcse": error.sem(),
        "rmse": rmse,
        "rmse_mcse": (error**2).sem() / (2 * rmse) if rmse else 0.0,
        "coverage": coverage,
        "coverage_mcse": np.sqrt(coverage * (1 - coverage) / max(1, len(bounded))),
        "width": width.mean(),
        "width_mcse": width.sem(),
        "sd": rows["sd"].mean(),
        "rank_p": uniformity(rows["rank"].dropna().to_numpy()) if plan.calibrate else np.nan,
    }


def _calibration_warnings(summary: pd.DataFrame) -> list[str]:
    """The bar allows for the number of tests, but never passes below what the simulated p-values can resolve."""
    tested = summary[summary["rank_p"].notna()]
    failed = tested[tested["rank_p"] <= max(SUSPECT / max(len(tested), 1), 1e-4)]
    return [
        f"The ranks of {listing(list(dict.fromkeys(rows['name'])))} are not uniform for model {model} "
        f"(p = {rows['rank_p'].min():.1g}): its sampler or its likelihood does not match its simulator."
        for model, rows in failed.groupby("model", sort=False)
    ]


def _with_grid(plan: Plan, table: pd.DataFrame) -> pd.DataFrame:
    """The table with a column for each of the grid's settings: as it is if it has one simple type, or else as text."""
    table = table.copy()
    for place, key in enumerate(dict.fromkeys(key for point in plan.points for key in point), start=1):
        given = (point.get(key, plan.design.get(key)) for point in plan.points)
        values = [value if isinstance(value, numbers.Real) else without_folders(value) for value in given]
        column = pd.Series(values) if all(np.isscalar(value) or value is None for value in values) else None
        if column is None or column.dtype == object:
            texts = (
                value if value is None or isinstance(value, str) else json.dumps(without_folders(value))
                for value in values
            )
            column = pd.Series(texts, dtype="string")
        table.insert(place, key, column.array.take(table["point"].to_numpy()))
    return table
