"""Words for the titles of tables and plots: the unit of time, and the values of covariates."""

import ast
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from masked_reliability.data.records import Data
from masked_reliability.io.tables.headers import remark, unit_of, words
from masked_reliability.io.tables.vocabulary import phrase

_SOURCE = re.compile(
    r"""(?:^Read |; )(?:(?:\w+ )?times?|lower|upper|age)(?: in (\w+))? """
    r"""from ('(?:[^'\\]|\\.)*'|"[^"]*")""",
    re.MULTILINE,
)


def time_unit(data: Data) -> str | None:
    """Return the unit of the data's times, if their file states one."""
    found = _SOURCE.findall(data.reading)
    if not found:
        return None
    header = str(ast.literal_eval(found[0][1]))
    if converted := next((unit for unit, _ in found if unit), None):
        return str(converted)
    # Brackets that say more than a known unit, as in "1000 hours", are repeated as they stand.
    said = re.findall(r"[(\[]([^()\[\]=]+)[)\]]", header)
    unit = unit_of(header)
    if said and (unit is None or len(words(remark(header))) > 1 or not remark(header).isalpha()):
        return said[-1].strip() if unit is None or unit_of(f"({said[-1]})") else header
    scaled = re.search(r"\d|\bk\b|kilo |thousand|million|hundred", phrase(header))
    return header if unit and scaled else unit


def stated(covariates: Mapping[str, Any]) -> str:
    """Return some covariates' values in words."""
    values = {name: np.ravel(value)[0] for name, value in covariates.items()}
    return ", ".join(
        f"{name} = {value}" if isinstance(value, str) else f"{name} = {value:g}"
        for name, value in values.items()
    )
