"""A fit, and all that is inferred from it."""
