"""The panel Roy model: a treatment at baseline, and outcomes over the periods that follow (Chib and Jacobi, 2007)."""

from jaxroy.models.panel_roy.model import KIND

__all__ = ["KIND"]
