"""The largest tables that are read. Past these sizes, reading stops at once."""

from masked_reliability.data.rows import DataError

MAX_BYTES = 1 << 30
MAX_ROWS = 10_000_000
MAX_COLUMNS = 1000
MAX_COMPONENTS = 64


def check_size(what: str, size: int, most: int, remedy: str) -> None:
    """Raise `DataError` if the table has more than ``most`` of something."""
    if size > most:
        raise DataError(f"The table has {size:,} {what}, over the limit of {most:,}. {remedy}")


def check_bytes(size: int) -> None:
    """Refuse a file, packed or unpacked, that is too large."""
    check_size("bytes", size, MAX_BYTES, "Drop unused columns, or merge like rows with a count.")


def check_shape(rows: int, columns: int) -> None:
    """Refuse too many rows or columns."""
    check_size("rows", rows, MAX_ROWS, "Merge like rows with a count column.")
    check_size("columns", columns, MAX_COLUMNS, "Give each unit one row, and drop unused columns.")
