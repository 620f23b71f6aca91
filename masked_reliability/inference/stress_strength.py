"""Stress against strength: the chance that one positive quantity exceeds another."""

from typing import Any, NamedTuple

import numpy as np

from masked_reliability.data.records import Data, has_truncation
from masked_reliability.data.rows import EXACT, INTERVAL, LEFT, RIGHT, DataError
from masked_reliability.fitting.fit import fit
from masked_reliability.inference.result import Fit
from masked_reliability.models.constructors import Laws, parallel
from masked_reliability.models.system.copulas import Copula

_NAMES = ("strength", "stress")


class _Sample(NamedTuple):
    """A sample of stresses or strengths, each in (after, by], or exact if those are equal."""

    after: np.ndarray
    by: np.ndarray
    units: np.ndarray  # how many have each value


def stress_strength(
    strength: object, stress: object, family: Laws, *, copula: Copula | None = None, **options: Any
) -> Fit:
    """Fit laws to a sample of strengths and a sample of stresses, by one likelihood.

    The reliability P(strength > stress) is then ``fit.outlives("strength", "stress")``.

    Parameters
    ----------
    strength, stress : array_like or Data
        Positive values. `Data` may hold right- and interval-censored values, and counts.
    family : family, or a pair of families
    copula : copula, optional
        One from ``mr.copula``. The samples are then pairs, matched by position. Without it they
        are independent, and may differ in size.
    **options
        ``shared=``, as in `series`, and the options of `fit`.

    Returns
    -------
    Fit
        Of a parallel pair with the components ``"strength"`` and ``"stress"``, whose own values
        are in the columns ``after`` and ``by`` of its data.

    Examples
    --------
    >>> import masked_reliability as mr
    >>> fit = mr.stress_strength([5, 7, 12], [1, 2, 2, 3], "exponential")
    >>> fit.outlives("strength", "stress")["estimate"].round(3).tolist()
    [0.8]
    """
    model = parallel(family, names=_NAMES, shared=options.pop("shared", ()), copula=copula)
    first, second = _sample("strength", strength), _sample("stress", stress)
    after, by, count = _apart(first, second) if copula is None else _paired(first, second)
    # The pair "fails" at the greater of its values. Where that is not known, the row says only
    # that it ran at an age below every value, which adds nothing to the likelihood.
    complete = (after == by).all(1) & (after[:, 0] != after[:, 1])
    t = np.where(complete, after.max(1), after[after > 0].min() / 2)
    omega = np.where(complete, "exact", "right")
    causes = complete[:, None] & (after == t[:, None]) if complete.any() else None
    data = Data.from_arrays(
        t, omega, candidates=causes, count=count, components=_NAMES, after=after, by=by
    )
    return fit(model, data, **options)


def _sample(name: str, values: Any) -> _Sample:
    try:
        data = values if isinstance(values, Data) else Data.from_arrays(values)
    except DataError as error:
        raise DataError(f"In the sample of {name}: {error}") from None
    omega, t = np.asarray(data.omega), np.asarray(data.t, float)
    if has_truncation(data) or data.covariates:
        raise DataError(
            f"The sample of {name} is truncated or has covariates. Fit mr.parallel to Data with "
            "the columns after and by instead."
        )
    if (omega == LEFT).any() or (t <= 0).any():
        raise DataError(
            f"The sample of {name} has a value that is left-censored or not above 0. Give it as an "
            "interval that starts at the least possible value."
        )
    upper = t if data.t_upper is None else data.t_upper
    by = np.select([omega == EXACT, omega == RIGHT, omega == INTERVAL], [t, np.inf, upper])
    return _Sample(t, by, np.asarray(data.count))


def _paired(first: _Sample, second: _Sample) -> _Sample:
    if not np.array_equal(first.units, second.units):
        raise DataError(
            "With a copula the samples are pairs, so they need the same length and counts, but "
            f"there are {first.units.sum():g} strengths and {second.units.sum():g} stresses. "
            "Leave out copula= for samples that are not paired."
        )
    after, by = np.column_stack([first.after, second.after]), np.column_stack([first.by, second.by])
    return _Sample(after, by, first.units)


def _apart(first: _Sample, second: _Sample) -> _Sample:
    """Stack unpaired strengths and stresses as pairs, with the missing one censored in (0, ∞)."""
    own = np.repeat(np.eye(2, dtype=bool), [len(first.units), len(second.units)], axis=0)
    after, by, count = map(np.concatenate, zip(first, second, strict=True))
    return _Sample(np.where(own, after[:, None], 0), np.where(own, by[:, None], np.inf), count)
