"""Families, structures, quadrature, the data pytree and the one likelihood over them."""
