"""Every fit's check of itself: each key effect's sandwich SD against its posterior SD.

An effect moves with the data along one direction, the posterior covariance times its gradient. Along it, the terms'
squared slopes and their curvatures have one expected sum if the model is right (White, 1982). Their ratio is the
effect's sandwich variance over its posterior variance, and takes two values of each term.
"""

import math

import numpy as np

from jaxroy.inference.names import spoken
from jaxroy.inference.robust.sandwich import STEP, bread, effect_directions
from jaxroy.inference.robust.terms import Terms
from jaxroy.mcmc.problem import Mode
from jaxroy.models.findings import Finding
from jaxroy.models.parts.data_checks import WIDTHS
from jaxroy.models.spec import Model, Spread
from jaxroy.runtime.threads import serial_blas

# A ratio must be beyond the first number, and the second many standard errors from 1. In small samples it runs low.
_TOO_NARROW, _TOO_WIDE = (1.15, 2.0), (0.7, 4.0)
_UNCLEAR = 1.25  # a ratio that would matter, were it surely so


@serial_blas()
def measure_spreads(model: Model, mode: Mode, positions: np.ndarray) -> dict[str, Spread]:
    """At the heaviest mode, with each observation on its own. `positions` are the draws."""
    root = bread(mode, positions)
    if not (directions := effect_directions(model, mode.position, root)):
        return {}
    terms, moves = Terms(model), STEP * np.stack(list(directions.values())) @ root.T
    values = terms.weights * terms.at(mode.position + np.vstack([0 * mode.position, moves, -moves]))
    above, below = np.split(values[1:] - values[0], 2)
    totals = np.einsum("ki,ik->k", moves, np.linalg.solve(mode.covariance, moves.T)) / STEP**2
    found = map(_spread, (above - below) / (2 * STEP), -(above + below) / STEP**2, totals)
    return {name: spread for name, spread in zip(directions, found, strict=True) if math.isfinite(spread.ratio)}


def _spread(slopes: np.ndarray, curvatures: np.ndarray, total: float) -> Spread:
    """In posterior SDs. `total` is the posterior's curvature, the data's and the prior's: 1, unless its top is flat."""
    squares, prior = (slopes - slopes.mean()) ** 2, max(total - curvatures.sum(), 0.0)
    meat = squares.sum() + prior + min(slopes.sum() ** 2, 1.0)  # slopes that do not sum to zero show a bound
    information = max(curvatures.sum(), 1.0)
    variance = len(slopes) * np.var(squares / meat - curvatures / information)  # of the log of their ratio
    return Spread(math.sqrt(meat / information), 2 / max(float(variance), 1e-12))


def parts_from_one(spread: Spread) -> bool:
    """Whether the two SDs differ by enough to matter, and by more than chance explains."""
    errors = math.log(max(spread.ratio, 1e-12)) * math.sqrt(2 * spread.df)
    too_narrow = spread.ratio > _TOO_NARROW[0] and errors > _TOO_NARROW[1]
    return too_narrow or spread.ratio < _TOO_WIDE[0] and errors < -_TOO_WIDE[1]


def check_widths(spreads: dict[str, Spread], robust: bool) -> list[Finding]:
    each = ", ".join(f"{spread.ratio:.2f} for {spoken(name)}" for name, spread in spreads.items())
    measured = each and f"Sandwich SD over the model's: {each}"
    if robust:
        return [Finding(WIDTHS, "handled", f"Adjusted to the sandwich. {measured}".rstrip(". "))]
    if parted := {name: spread.ratio for name, spread in spreads.items() if parts_from_one(spread)}:
        way = "narrow" if max(parted.values()) > 1 else "wide"
        each = " and ".join(f"{ratio:.2f} for {spoken(name)}" for name, ratio in parted.items())
        message = (
            f"The intervals are probably too {way}: the sandwich SD over the posterior SD is {each}, so the errors do "
            "not vary as the model assumes. Refit with robust=True, or with cluster= if the observations come in "
            "groups."
        )
        result = f"The intervals may be too {way}. {measured}"
        return [Finding(WIDTHS, "warning", result, "Use robust=True or cluster=", message)]
    if any(spread.ratio > _UNCLEAR for spread in spreads.values()):
        return [Finding(WIDTHS, "unchecked", f"Too noisy to tell. {measured}", "Compare with robust=True")]
    return [Finding(WIDTHS, "passed", measured)] if spreads else []
