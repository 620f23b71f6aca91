"""Checks that each row's candidate set and component states are possible under a model."""

from functools import partial

import jax
import numpy as np

from masked_reliability.data.records import Data, row_labels, without_blank_findings
from masked_reliability.data.rows import INTERVAL, LEFT, RIGHT, DataError, Faults
from masked_reliability.data.validation import is_traced, numbered
from masked_reliability.likelihood.findings import States, cause_fields, has_states
from masked_reliability.likelihood.packing import split_rows
from masked_reliability.likelihood.rows import Running, Windows
from masked_reliability.models.system.masking import MaskingLaw
from masked_reliability.models.system.system import System


def check_evidence(system: System, data: Data) -> Data:
    """Raise `DataError` if the model rules out a row's candidate set or component states.

    Return the data without any columns of diagnoses or states that are wholly blank. Rows that JAX
    is tracing cannot be checked, and an impossible one gives a log-likelihood of -inf.
    """
    if not (system.masking or has_states(data) or data.diagnosis is not None):
        return data
    if system.masking and data.candidates is None:
        raise DataError(
            f"The masking law {system.masking!r} describes candidate sets, but the data have none. "
            "Add them, or leave out masking=."
        )
    known = not is_traced(data)
    if known:
        data = without_blank_findings(data)
    if has_states(data) and system.is_mixture:
        raise DataError(
            "The components of a mixture are kinds of unit, not parts, so they have no states. "
            "Fit a system such as mr.parallel, or drop the columns down, after and by."
        )
    if known:
        faults, rows = Faults(row_labels(data)), jax.tree.map(np.asarray, data)
        names = np.array(data.components or numbered(system.m))
        if system.masking:
            _check_sets(system, system.masking, rows, names, faults)
        if has_states(data):
            _check_states(system, rows, names, faults)
        faults.check()
    return data


def _check_sets(
    system: System, law: MaskingLaw, data: Data, names: np.ndarray, faults: Faults
) -> None:
    """Note each failure whose candidate set has probability 0 under the masking law."""
    sets, inside = data.candidates.T, np.full(len(law.parameters), 0.5 / len(law.constants))
    allowed = law.chances(law.table(inside), sets) > 0
    allowed &= np.asarray(cause_fields(system, sets, data.diagnosis)["candidates"])
    bad = (data.omega != RIGHT) & (data.count > 0) & ~allowed.any(0)
    if bad.any():
        shown = np.empty(len(data), object)
        shown[bad] = ["{" + ", ".join(names[row]) + "}" for row in data.candidates[bad]]
        how = "List it in by_set" if law.parameters else "Give it a chance in the matrix"
        remedy = f"the masking law {law!r} cannot give this set. {how}, or correct the row."
        faults.add(bad, "candidates", shown, remedy)


def _check_states(system: System, data: Data, names: np.ndarray, faults: Faults) -> None:
    """Note each row whose components' states contradict the system's structure."""
    bad = np.zeros(len(data), bool)
    with np.errstate(all="ignore"):
        packed = split_rows(system, data)
    for rows in packed.without_divisors().present():
        states = States.of(rows.states.reshape(len(rows.states), system.m, -1))
        works, critical = system.structure.allows(*np.array([states.working, states.failed]))
        if not isinstance(rows, Running):
            causes = (critical & states.failing).reshape(system.m, -1, len(data))
            if rows.candidates is not None:
                causes &= rows.candidates.reshape(system.m, 1, -1)
            works = causes.any((0, 1))
        bad |= ~works & ((rows.weight[0] if isinstance(rows, Windows) else rows.weight) != 0)
    faults.add_rows(bad, partial(_why_impossible, system, data, names))
    if data.after is not None:
        told = (data.after > 0).any(1) | np.isfinite(data.by).any(1)
        remedy = "its time is 0 but its parts have lives. Give the age at which it last ran."
        faults.add_rows(told & (data.t == 0), lambda _: remedy)


def _why_impossible(system: System, data: Data, names: np.ndarray, row: int) -> str:
    """Word the error for a row whose components' states contradict the system's structure."""
    t, omega = data.t[row], data.omega[row]
    when = f"in ({t:g}, {data.t_upper[row]:g}]" if omega == INTERVAL else f"at {t:g}"
    ending = "still be running" if omega == RIGHT else "have failed"
    if data.diagnosis is not None and data.diagnosis[row]:
        ending += f" through {names[data.diagnosis[row] - 1]}"
    elif omega != RIGHT and data.candidates is not None and not data.candidates[row].all():
        ending += f" through {' or '.join(names[data.candidates[row]])}"
    return (
        f"with {_in_words(data, row, names)}, this {system.structure.name} system cannot {ending} "
        f"{f'by {t:g}' if omega == LEFT else when}. Check the row, the rounding of its times, and "
        "the model's structure."
    )


def _in_words(data: Data, row: int, names: np.ndarray) -> str:
    """Describe, for an error message, what one row records of each component's state."""
    parts = []
    for j, name in enumerate(names):
        facts = [] if data.down is None else [[], ["working"], ["down"]][data.down[row, j] + 1]
        after, by = (0, np.inf) if data.after is None else (data.after[row, j], data.by[row, j])
        if after == by:
            facts.append(f"failing at {by:g}")
        elif by < np.inf:
            facts.append(f"failing in ({after:g}, {by:g}]")
        elif after > 0:
            facts.append(f"outliving {after:g}")
        parts += [f"part {name} {' and '.join(facts)}"] * bool(facts)
    return ", ".join(parts)
