"""What is left of a mean effect when the errors' tails are so heavy that they have hardly any mean."""

import dataclasses

import numpy as np

from jaxroy.models.findings import Finding
from jaxroy.models.parts.errors import ErrorLaw
from jaxroy.models.spec import Effect

_NO_VARIANCE, _NO_MEAN = 2.0, 1.2  # of nu: at its median, and then at its 5% quantile


def qualified(effect: Effect, law: ErrorLaw) -> Effect:
    """With a note if it needs a moment that the law (by draw) barely has, and without what is meaningless."""
    nu, hopeless = _tails(law)
    if not effect.needs or nu > _NO_VARIANCE:
        return effect
    note = f"with nu near {nu:.2f} this is a shift of the typical outcome, and may be far from the mean effect"
    if hopeless and effect.needs == "tail mean":
        note = f"not reported: with nu near {nu:.2f} the errors have hardly any mean, and this average needs one"
        effect = dataclasses.replace(effect, draws=np.full(len(effect.draws), np.nan))
    note = "; ".join(filter(None, [note, effect.note]))
    return dataclasses.replace(effect, note=note, has_mean=effect.has_mean and not hopeless)


def tail_finding(law: ErrorLaw) -> Finding:
    nu, hopeless = _tails(law)
    if nu > _NO_VARIANCE:
        return Finding("Tails", "passed", "The errors have a variance")
    lacks = "hardly any mean, so the mean effects are withheld" if hopeless else "no variance"
    message = (
        f"nu is near {nu:.2f}: the fitted errors have {lacks}. The outcome is very skewed, heavy-tailed or tied, and "
        "the fit describes its typical value, not its mean. For a mean effect use the plain call, which names no "
        "likelihood, or transform the outcome."
    )
    return Finding("Tails", "warning", "The tails are too heavy for a mean effect", "Use the plain call", message)


def _tails(law: ErrorLaw) -> tuple[float, bool]:
    """The median of nu, and whether it reaches down to where no mean exists."""
    median, heaviest = np.quantile(law.heaviness, [0.5, 0.95])
    return 1 / median if median else np.inf, bool(heaviest > 1 / _NO_MEAN)
