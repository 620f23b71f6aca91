"""Words for the titles of tables and plots: the unit of time, and the values of covariates."""

import re
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from masked_reliability.data.records import Data, time_sources
from masked_reliability.io.tables.headings import Heading


def time_unit(data: Data) -> str | None:
    """Return the unit of the data's times, if their file states one."""
    if not (sources := time_sources(data)):
        return None
    if converted := next((source.unit for source in sources if source.unit), None):
        return converted
    header = sources[0].header
    # Brackets that say more than a known unit, as in "1000 hours", are repeated as they stand.
    said = re.findall(r"[(\[]([^()\[\]=]+)[)\]]", header)
    heading = Heading(header)
    unit = heading.unit
    if said and (unit is None or not heading.remark.isalpha()):
        return said[-1].strip() if unit is None or Heading(f"({said[-1]})").unit else header
    scaled = re.search(r"\d|\bk\b|kilo |thousand|million|hundred", heading.name)
    return header if unit and scaled else unit


def stated(covariates: Mapping[str, ArrayLike]) -> str:
    """Return one value of each covariate as text for a title, such as "temp = 80, lot = A"."""
    values = {name: np.ravel(value)[0] for name, value in covariates.items()}
    return ", ".join(
        f"{name} = {value}" if isinstance(value, str) else f"{name} = {value:g}"
        for name, value in values.items()
    )
