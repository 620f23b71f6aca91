"""Arithmetic, quadrature and linear algebra, with no word of lifetimes."""
