"""Numbers as text, as findings and tables both write them."""

import math

from jaxroy.models.spec import TwoStage


def beside_2sls(iv: TwoStage) -> str:
    estimate, se, model, sd = (number(value, decimals(min(iv.se, iv.sd) * 10, iv.estimate)) for value in iv)
    return f"2SLS gives {estimate} (SE {se}) where the model gives {model} (SD {sd})"


def decimals(width: float, size: float) -> int:
    """The decimal places that show three digits of an interval's width, or of the estimate if it has no width."""
    scale = width if width > 1e-12 * abs(size) else abs(size)
    return 2 - math.floor(math.log10(scale)) if 0 < scale < math.inf else 0


def number(value: float, places: int) -> str:
    """Empty for NaN, and in scientific notation where plain digits would be hard to count."""
    if math.isnan(value):
        return ""
    if value and math.isfinite(value) and (places > 6 and abs(value) < 1e-3 or abs(value) >= 1e9):
        return f"{value:.{min(12, max(2, places + math.floor(math.log10(abs(value)))))}e}"
    return f"{value:z,.{min(12, max(0, places))}f}"


def count(size: int, thing: str) -> str:
    return f"{size:,} {thing}{'' if size == 1 else 's'}"
