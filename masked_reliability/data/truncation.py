"""Right truncation: a unit is in the data only because it failed by a known age u."""

from dataclasses import replace

import numpy as np

from masked_reliability.arrays import AnyArray
from masked_reliability.data.records import Data, filled, is_blank, row_types, with_row_types
from masked_reliability.data.rows import INTERVAL, LEFT, RIGHT
from masked_reliability.data.validation import array_module


def is_right_truncated(data: Data) -> bool:
    """Say whether some unit is right-truncated, or may be because the column is traced."""
    return not is_blank(data, "right_truncation")


def bound_to_fail(data: Data) -> AnyArray:
    """Mark the right-censored rows, (n,), that must fail by a finite right-truncation age."""
    return (data.omega == RIGHT) & (filled(data, "right_truncation") < np.inf)


def cut_at_truncation(data: Data) -> Data:
    """Return the records with each censored row cut off at its right-truncation age u.

    A left- or interval-censored row ends no later than u. A unit that still ran at t failed in (t,
    u], so its row becomes that interval, with the empty candidate set of a survivor.
    """
    if not is_right_truncated(data):
        return data
    xp, u, cut = array_module(data), data.right_truncation, bound_to_fail(data)
    t = xp.where(data.omega == LEFT, xp.minimum(data.t, u), data.t)
    data = replace(data, t=t, t_upper=xp.where(cut, u, xp.minimum(filled(data, "t_upper"), u)))
    if RIGHT not in row_types(data) or (xp is np and not cut.any()):
        return data
    if data.down is not None:  # The states were those at t, which is no longer the record's end.
        after, by, cells = filled(data, "after"), filled(data, "by"), cut[:, None]
        data = replace(
            data,
            after=xp.where(cells & (data.down == 0), xp.maximum(after, t[:, None]), after),
            by=xp.where(cells & (data.down == 1), xp.minimum(by, t[:, None]), by),
            down=xp.where(cells, np.int8(-1), data.down),
        )
    omega = xp.where(cut, np.int8(INTERVAL), data.omega)
    return with_row_types(replace(data, omega=omega), row_types(data) | {INTERVAL})
