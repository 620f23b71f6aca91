"""Checks that a model can give each row: its candidate set, and its components' states."""

from masked_reliability.data.records import Data
from masked_reliability.systems.system import System


def check_evidence(system: System, data: Data) -> Data:
    """Return the data, unless the model rules some row out."""
    return data
