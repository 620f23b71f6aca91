"""The type of an array in code that NumPy can run and JAX can trace."""

from typing import Any, TypeAlias

import jax
import numpy as np

AnyArray: TypeAlias = np.ndarray | jax.Array
"""A NumPy array when the host runs the code, and a JAX array when it is traced."""

PyTree: TypeAlias = Any
"""Nested tuples, lists, dicts and records of arrays, whose structure the caller chooses."""
