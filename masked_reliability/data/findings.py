"""The earlier home of two tables that are now in `columns`."""

from masked_reliability.data.columns import BLANKS, BY_COMPONENT

__all__ = ["BLANKS", "BY_COMPONENT"]
