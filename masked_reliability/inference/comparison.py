"""Comparing fits to the same data."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from masked_reliability.data.records import Data, distinct_rows, reordered, without_components
from masked_reliability.data.rows import RIGHT
from masked_reliability.fitting.estimate import FIXED
from masked_reliability.inference.result import Fit, fits_of, free_parameters
from masked_reliability.models.model import system_of
from masked_reliability.models.nesting import Bounds, Nesting, nesting
from masked_reliability.models.system.masking import Bernoulli
from masked_reliability.wording import warn


class LikelihoodRatio(NamedTuple):
    """The result of `lr_test`."""

    statistic: float
    df: int
    p_value: float


def _is_fixed(fit: Fit) -> np.ndarray:
    """Say which parameters of a fit were held fixed, (p,)."""
    return np.asarray(fits_of(fit).estimate.roles[0] == FIXED)


def _bounds(fit: Fit) -> Bounds:
    """Return the lower and upper bounds that a fit put on theta."""
    constraints = fits_of(fit).constraints
    return np.asarray(constraints.lower), np.asarray(constraints.upper)


def _why_not_chi_squared(restricted: Fit, full: Fit) -> str:
    """Return a warning if the chi-squared law may not apply to a likelihood-ratio test."""
    small, large = fits_of(restricted), fits_of(full)
    bounds, data = (_bounds(restricted), _bounds(full)), (small.data(0), large.data(0))
    relation = nesting(small.system, large.system, bounds, data)
    if relation is Nesting.NO:
        return (
            "The restricted model does not appear to be a special case of the full one, and if "
            "not, the p-value means nothing. Use mr.compare."
        )
    if unsupported := _unsupported_test(restricted, full):
        return unsupported
    if relation is Nesting.BOUNDARY:
        return (
            "The null lies on the boundary of the full model, where the chi-squared law does not "
            "hold. With one parameter on its bound the p-value is about twice too large; "
            "otherwise simulate the statistic."
        )
    if not (restricted.converged and full.converged):
        return "A fit is on a boundary or not identified, so the chi-squared law may not hold."
    return ""


def _unsupported_test(restricted: Fit, full: Fit) -> str:
    """Return a warning if a test is of the masking, and a candidate set was never diagnosed."""
    law, data = system_of(full.model).masking, fits_of(full).data(0)
    fewer, more = (
        (~_is_fixed(fit)[system_of(fit.model).chances]).sum() for fit in (restricted, full)
    )
    if not (law and law.may_depend_on_cause and more > fewer):
        return ""
    masked = (data.candidates.sum(1) > 1) & (data.count > 0)
    resolved = masked & (False if data.diagnosis is None else data.diagnosis > 0)
    which = "No masked failure has a diagnosis"
    if resolved.any():
        events = np.array([] if isinstance(law, Bernoulli) else law.events(data.candidates.T))
        bare = [
            data.candidates[rows][0] for rows in events if rows.any() and not resolved[rows].any()
        ]
        if not bare:
            return ""
        members = ", ".join(np.array(full.components)[bare[0]])
        which = f"No failure with the set {{{members}}} has a diagnosis"
    return (
        f"{which}, so this test of the masking rests on differences between the hazards' shapes "
        "alone. It means nothing if they are proportional, and little if a family is wrong. "
        "Resolve some masked failures into the column diagnosis, or use fit.sensitivity."
    )


def _described(fit: Fit) -> Data:
    """Return a fit's data in a canonical form, to tell whether two fits used the same data."""
    data = fits_of(fit).data(0)
    if data.components and fit.data.components:
        data = reordered(data, tuple(sorted(data.components)))
    if data.candidates is not None and data.candidates[data.omega != RIGHT].all():
        data = replace(data, candidates=None)  # Sets that hold every component say nothing.
    return data


def _check_comparable(fits: list[Fit]) -> None:
    for fit in fits:
        if not isinstance(fit, Fit):
            raise TypeError(f"Expected results of mr.fit, not {type(fit).__name__}.")
        if fit.estimator != "mle":
            raise ValueError(
                f"A fit by {fit.estimator!r} does not maximise the likelihood, so its likelihood "
                "cannot be compared. Refit with estimator='mle'."
                + " To compare posteriors, use arviz.compare or arviz.loo on fit.to_arviz()."
                * (fits_of(fit).procedure.criterion.penalty is not None)
            )
    if len({system_of(fit.model).masking is None for fit in fits}) > 1:
        raise ValueError(
            "One likelihood includes the chances of the candidate sets and another leaves them "
            "out, so they cannot be compared. Give every model a masking law: "
            "mr.masking.by_set(sets, symmetric=True) assumes what the default does."
        )
    rows, counts = distinct_rows(_described(fits[0]))
    times_alone = distinct_rows(without_components(fits[0].data))[0].shape[1]
    for fit in fits[1:]:
        other_rows, other_counts = distinct_rows(_described(fit))
        if (rows.shape[1] == times_alone) != (other_rows.shape[1] == times_alone):
            raise ValueError(
                "These fits are to different data: one likelihood covers the components and "
                "the other only the times. Fit both with the same components, or both with none."
            )
        if not (np.array_equal(rows, other_rows) and np.allclose(counts, other_counts, 1e-12, 0)):
            raise ValueError(
                "These fits are to different data, so their likelihoods cannot be compared. "
                "Fit every model to the same records, in the same units."
            )


def lr_test(restricted: Fit, full: Fit) -> LikelihoodRatio:
    """Test a model against a larger one that holds it, by 2 (loglik_full - loglik_restricted).

    The result has ``statistic``, ``df`` and the chi-squared ``p_value``. Fits to different data
    are refused, and a `FitWarning` says when the chi-squared law does not apply.

    Parameters
    ----------
    restricted, full : Fit
        Maximum likelihood fits to the same data, of the smaller model and of the larger.

    Examples
    --------
    >>> import masked_reliability as mr
    >>> data = mr.Data.from_arrays([3.0, 4.0, 5.0, 6.0, 7.0])
    >>> test = mr.lr_test(*(mr.fit(mr.single(law), data) for law in ("exponential", "weibull")))
    >>> test.df, test.p_value < 0.01
    (1, True)
    """
    _check_comparable([restricted, full])
    df = free_parameters(full) - free_parameters(restricted)
    if df < 1:
        raise ValueError(
            f"The full model must have more free parameters than the restricted one, but has "
            f"{free_parameters(full)} against {free_parameters(restricted)}. Swap them, or rank "
            "them with mr.compare."
        )
    for fit in (restricted, full):
        if fit.status in ("no_maximum", "failed"):
            raise ValueError(f"{fit.model!r} has no maximum to test ({fit.status}): {fit.message}")
    statistic = 2 * (full.loglik - restricted.loglik)
    if statistic < -1e-6 - 1e-12 * abs(full.loglik):
        raise ValueError(
            "The full model fits worse than the restricted one, so it does not hold it or has "
            "missed its maximum. Refit it with more starts=, or rank them with mr.compare."
        )
    if caution := _why_not_chi_squared(restricted, full):
        warn(caution)
    statistic = max(statistic, 0.0)
    return LikelihoodRatio(statistic, df, float(scipy.special.chdtrc(df, statistic)))


def compare(fits: Iterable[Fit] | Mapping[str, Fit]) -> pd.DataFrame:
    """Rank fits to the same data by AIC, best first.

    The index holds a mapping's keys, or else the models. ``weight`` is the Akaike weight. A fit
    that found no maximum comes last and has no weight. ``aicc`` is AIC with the correction for
    small samples, which plays no part in the ranking.

    Parameters
    ----------
    fits : list of Fit, or mapping from labels to Fit
        Maximum likelihood fits.
    """
    if isinstance(fits, Fit) or not isinstance(fits, Iterable):
        raise TypeError(
            "compare takes a list of fits, as in mr.compare([first, second]), or a mapping from "
            f"labels to fits, not a {type(fits).__name__}."
        )
    listed = list(fits.values() if isinstance(fits, Mapping) else fits)
    if not listed:
        raise ValueError("compare needs at least one fit.")
    _check_comparable(listed)
    labels = list(fits) if isinstance(fits, Mapping) else [_label(fit) for fit in listed]
    table = pd.DataFrame(
        [(free_parameters(fit), fit.loglik, fit.aic, fit.bic, fit.status) for fit in listed],
        pd.Index(labels, name="model"),
        ["parameters", "loglik", "aic", "bic", "status"],
    )
    aic = table["aic"].where(~table["status"].isin(["no_maximum", "failed"]))
    table.insert(4, "delta_aic", aic - aic.min())
    odds = (-table["delta_aic"] / 2).map(np.exp)
    table.insert(5, "weight", odds / odds.sum())
    table["aicc"] = [fit.aicc for fit in listed]
    return table.sort_values("delta_aic", kind="stable")


def _label(fit: Fit) -> str:
    held = fit.params[_is_fixed(fit)]
    return repr(fit.model) + "".join(f", {name}={value:g}" for name, value in held.items())
