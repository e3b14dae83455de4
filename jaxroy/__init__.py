"""Bayesian treatment-effect econometrics on JAX.

The public names are in `__init__.pyi`. Each is imported when it is first used, so that `import jaxroy` costs nothing
and changes no JAX setting.
"""

import lazy_loader

__version__ = "0.4.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
