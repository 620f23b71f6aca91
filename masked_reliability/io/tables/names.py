"""Extra columns in which `Data.to_frame` stores the names of components and covariates' levels.

Each holds one JSON text, repeated on every row so that it survives sorting and filtering.
``component_names`` lists the components in the order of their numbers. ``covariate_names`` maps
covariates to their levels, or to null for numbers. Neither is written unless it is needed.
"""

import json
from collections.abc import Mapping

import numpy as np
import pandas as pd

from masked_reliability.data.categories import Categories
from masked_reliability.io.tables import vocabulary as v
from masked_reliability.io.tables.headings import Heading

COMPONENT_NAMES, COVARIATE_NAMES = "component_names", "covariate_names"


def name_columns(
    components: tuple[str, ...], covariates: Mapping[str, object], n: int
) -> dict[str, pd.Categorical]:
    """Return the columns that let a file of ``n`` records be read back with the same names."""
    declared = {
        name: x.levels if isinstance(x, Categories) else None
        for name, x in covariates.items()
        if isinstance(x, Categories) or _could_take_a_role(Heading(name))
    }
    named = any(name != str(j) for j, name in enumerate(components, 1))
    return {
        header: pd.Categorical.from_codes(np.zeros(n, int), [json.dumps(names, ensure_ascii=False)])
        for header, names in ((COMPONENT_NAMES, components * named), (COVARIATE_NAMES, declared))
        if names and header not in covariates
    }


def _could_take_a_role(heading: Heading) -> bool:
    """Say whether `read_data` might take a covariate so headed for a status, count or the like."""
    return bool(
        any(heading.name in usual for role, usual in v.HEADERS.items() if role != "time")
        or any(map(heading.suggests, ("cause", "count")))
        or heading.name in v.DIAGNOSES | {"number", "t"}
        or v.TRUNCATION.search(heading.name)
        or heading.words & v.FAILURE_WORDS
        or heading.flag_number is not None
        or heading.finding
    )
