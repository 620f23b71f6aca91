"""Whether a part was found down, from flags or words."""

import numpy as np
import pandas as pd

from masked_reliability.data.rows import Faults
from masked_reliability.tables.table import distinct
from masked_reliability.tables.vocabulary import (
    FALSE,
    MISSING,
    NOT_SEEN,
    PART_STATES,
    TRUE,
    code_key,
    phrase,
)


def read_states(column: pd.Series, header: str, faults: Faults) -> np.ndarray:
    """Return 1 for a part found down, 0 for one found working, and NaN where nothing is said."""
    which, texts = distinct(column)
    keys = [code_key(text) for text in texts]
    meanings = dict.fromkeys(MISSING | NOT_SEEN, np.nan) | dict.fromkeys(TRUE, 1)
    meanings |= dict.fromkeys(FALSE, 0) | PART_STATES
    if "t" in keys:  # A lone F is a failure, except beside T.
        meanings["f"] = 0
    worded = [key if key in meanings or not key[:1].isalpha() else phrase(key) for key in keys]
    states = np.array([meanings.get(key, -1) for key in worded], float)[which]
    remedy = "write 1 or 'failed' for a part found down, 0 or 'ok' for one working, or nothing."
    faults.add(states < 0, header, column, remedy)
    return states
