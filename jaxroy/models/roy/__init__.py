"""One choice and its outcomes: the Roy model (Miyawaki, 2012), and sample selection (Heckman, 1979)."""

from jaxroy.models.roy.heckman import KIND as HECKMAN
from jaxroy.models.roy.model import KIND

__all__ = ["HECKMAN", "KIND"]
