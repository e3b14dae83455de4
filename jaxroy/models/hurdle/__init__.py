"""The hurdle model: whether to take part, and how much, as two decisions (Cragg, 1971)."""

from jaxroy.models.hurdle.model import KIND

__all__ = ["KIND"]
