"""From packed rows to an estimate: starts, search and verdict, for NumPy and JAX alike."""
