"""The Tobit model, up to the distance-to-market model of Holloway, Ehui and Teklu (2008)."""

from jaxroy.models.tobit.model import KIND

__all__ = ["KIND"]
