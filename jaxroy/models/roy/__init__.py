"""The Roy model, with complete or incomplete treatment (Miyawaki, 2012)."""

from jaxroy.models.roy.model import KIND

__all__ = ["KIND"]
