"""Two-way fixed effects and event studies (Akiya, 2025)."""

from jaxroy.models.twfe.model import KIND

__all__ = ["KIND"]
