"""Sample selection (Heckman, 1979), with a linear, probit or Poisson outcome."""

from jaxroy.models.heckman.model import KIND

__all__ = ["KIND"]
