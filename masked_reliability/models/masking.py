"""Masking laws, for the ``masking=`` of a model: how a cause gives rise to its candidate set."""

from collections.abc import Iterable as _Iterable

import numpy as _np

from masked_reliability.models.system import masking as _laws

__all__ = ["bernoulli", "by_set"]


def bernoulli(matrix: object = None) -> _laws.MaskingLaw:
    """Make each component a candidate independently of the others.

    ``matrix[j][k]`` is the known chance that k is a candidate when j was the cause. A diagonal
    below 1 lets the set miss the cause, and an empty set then counts as an unknown cause. Without
    a matrix, the diagonal is 1 and the other chances are estimated, as ``mask_j_k``.

    Examples
    --------
    >>> import masked_reliability as mr
    >>> mr.series("exponential", m=2, masking=mr.masking.bernoulli()).param_names
    ('rate_1', 'rate_2', 'mask_1_2', 'mask_2_1')
    """
    if matrix is None:
        return _laws.Bernoulli()
    if any(isinstance(label, str) for label in getattr(matrix, "columns", ())):
        raise TypeError(
            "bernoulli takes the components in the model's order, and would ignore these labels. "
            "Pass matrix.loc[names, names].to_numpy(), and give the model the same names=."
        )
    try:
        chances = _np.array(matrix, float)
    except (TypeError, ValueError):
        chances = _np.array(_np.nan)
    if chances.ndim != 2 or len(set(chances.shape)) > 1 or not (abs(chances - 0.5) <= 0.5).all():
        raise ValueError(
            "bernoulli takes a square matrix of plain probabilities, with a row for each cause, "
            f"or nothing to estimate them; not {matrix!r}."
        )
    return _laws.Bernoulli(tuple(map(tuple, chances.tolist())))


def by_set(sets: _Iterable[_Iterable[int | str]], *, symmetric: bool = False) -> _laws.MaskingLaw:
    """Let each cause give one of the listed sets that hold it, or else itself alone.

    ``sets`` name their components by 0-based index or by name. The chance that cause j gives the
    s-th set is estimated as ``mask_s_j``. If ``symmetric``, each set has one chance ``mask_s`` for
    all its members, which is condition C2.

    Examples
    --------
    >>> import masked_reliability as mr
    >>> mr.series("exponential", m=3, masking=mr.masking.by_set([[0, 2]])).param_names[3:]
    ('mask_1_1', 'mask_1_3')
    """
    listed = list(sets) if isinstance(sets, _Iterable) else []
    if not listed or any(isinstance(one, str) or not isinstance(one, _Iterable) for one in listed):
        raise ValueError(f"by_set takes a list of sets, such as [[0, 1], [0, 1, 2]], not {sets!r}.")
    return _laws.BySet(tuple(map(tuple, listed)), bool(symmetric))
