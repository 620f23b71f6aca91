"""Families of lifetime laws: what one is, the built-in ones, and the user's own."""

# A process that unpickles a built-in family may have imported nothing else.
from masked_reliability.families import built_in  # noqa: F401
