"""The four row types, and the error that a bad row raises."""

# The codes are those of R's ``Surv(type="interval")``, so a 0/1 event flag means what it means
# in R and lifelines.
RIGHT, EXACT, LEFT, INTERVAL = range(4)
ROW_TYPES = ("right", "exact", "left", "interval")


class DataError(ValueError):
    """The data cannot be used. The message names the row, column, value and remedy."""
