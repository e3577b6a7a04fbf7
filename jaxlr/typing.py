"""Names for the types of values whose structure the user chooses."""

from typing import Any, TypeAlias

import numpy as np
from jax import Array

PyTree: TypeAlias = Any
"""Arrays, nested in tuples, lists, dicts and classes that JAX knows."""

Theta: TypeAlias = PyTree
"""The parameters, as the user's functions see them."""

State: TypeAlias = PyTree
"""A model's state."""

Real: TypeAlias = Array | np.ndarray | float
"""A number or an array of them, traced or not."""

Truth: TypeAlias = Array | np.ndarray | bool
"""A truth value or an array of them, traced or not."""


Leaves: TypeAlias = list[Any]
"""The numbers of θ, as a list of arrays, traced or not."""
