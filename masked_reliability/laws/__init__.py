"""Families of lifetime laws: what one is, the built-in ones, and the user's own."""
