"""The types of numbers that NumPy holds outside a compiled program, and JAX inside it. Only a checker imports JAX."""

from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

if TYPE_CHECKING:
    from jax import Array as JaxArray
else:
    JaxArray = np.ndarray

Array: TypeAlias = JaxArray | np.ndarray
Scalar: TypeAlias = Array | float  # no wider: mypy's time on an equation grows as a power of the number of these
Count: TypeAlias = Array | np.integer
Key: TypeAlias = JaxArray  # a random key
PyTree: TypeAlias = Any  # arrays in containers of the caller's choice, such as a model's data
Numpy: TypeAlias = ModuleType  # numpy or jax.numpy, for a function that serves both sides
