"""The objective functions of the estimators, each described by one `Criterion`."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from jax import Array

from masked_reliability.arrays import AnyArray
from masked_reliability.data.columns import COLUMNS, TRUNCATIONS
from masked_reliability.data.records import Data, is_blank
from masked_reliability.data.rows import LEFT, DataError
from masked_reliability.data.validation import is_traced
from masked_reliability.fitting import ranks
from masked_reliability.likelihood.packing import has_windows
from masked_reliability.likelihood.rows import Packed
from masked_reliability.models.system.system import System


class Penalty(Protocol):
    """Minus the log density of a prior on theta. Its ``str`` describes the prior in reports."""

    def __call__(self, theta: Array) -> Array: ...

    def as_plain_data(self) -> dict[str, object]:
        """Return the prior for a saved file."""


@dataclass(frozen=True)
class Criterion:
    """An estimator's objective: ``function(theta, records) + penalty(theta)`` less a sum of terms.

    ``rows`` turns a sample into the rows that give those terms, such as log-likelihood
    contributions. Both functions are of the parameters in natural units, and JAX differentiates
    them. They must be hashable, since they are the keys under which compiled code is cached.
    """

    name: str
    description: str
    rows: Callable[[Packed, AnyArray], list[ranks.Rows]]  # from a sample and its failures' number
    function: Callable[..., Array] | None = None
    penalty: Penalty | None = None
    sees_causes: bool = False  # whether it takes every record, or just exact and censored times
    has_errors: bool = False  # whether its inverse Hessian is the estimate's covariance
    symmetric: bool = False  # whether both functions treat like components alike
    has_spikes: bool = True  # whether it may fall without end at points that are no estimates
    degenerate_value: float = -np.inf  # what it tends to as the model ceases to describe the data
    draws: int = 0  # how many posterior draws the estimate summarises; 0 if it is the minimum

    @property
    def is_sum(self) -> bool:
        """Whether the criterion is only a sum over rows, with no ``function`` or ``penalty``."""
        return self.function is None and self.penalty is None

    @property
    def is_likelihood(self) -> bool:
        """Whether the criterion is the plain likelihood, as profiles and comparisons need."""
        return self.rows is likelihood_rows and self.is_sum

    def check(self, system: System, data: Data) -> None:
        """Raise `DataError` if the estimator would have to ignore part of the data.

        A column that JAX is tracing cannot be inspected, so it is assumed to hold such a part.
        """
        if self.sees_causes:
            return
        windows = has_windows(data) and (
            is_traced(data.omega) or np.asarray(data.omega).max() >= LEFT
        )
        self.refuse_unusable(system, windows, [c for c in COLUMNS if not is_blank(data, c)])

    def refuse_unusable(self, system: System, windows: bool, columns: Collection[str]) -> None:
        """Raise `DataError` if the data or the model have a feature that the estimator ignores.

        The data say something in these ``columns``, and have left or interval censoring if
        ``windows``.
        """
        unseen = "as its ranks assume that every unit is seen, however early or late it fails"
        causes = system.m > 1 and any(COLUMNS[name].components for name in columns)
        reasons = {
            "left- or interval-censored rows, which have no rank": windows,
            **{f"{words}, {unseen}": name in columns for name, words in TRUNCATIONS.items()},
            "covariates, as its ranks assume one law for all units": system.covariates,
            "a masking law, as it sees only the system's life": system.masking,
            "candidate sets or component states, as it sees only the system's life": causes,
        }
        for reason, applies in reasons.items():
            if applies and not self.sees_causes:
                raise DataError(
                    f"estimator={self.name!r} cannot use {reason}. Use estimator='mle'."
                )


def likelihood_rows(packed: Packed, size: AnyArray) -> list[ranks.Rows]:
    """Return the rows whose terms add up to the log-likelihood."""
    return packed.present()


def no_rows(packed: Packed, size: AnyArray) -> list[ranks.Rows]:
    """Return no rows, for a criterion that consists only of its ``function``."""
    return []


LIKELIHOOD = Criterion(
    "mle", "maximum likelihood", likelihood_rows, sees_causes=True, has_errors=True
)
CRITERIA = {
    criterion.name: criterion
    for criterion in (
        LIKELIHOOD,
        Criterion("lse", "least squares", ranks.least_squares),
        Criterion("wlse", "weighted least squares", ranks.weighted_least_squares),
        Criterion("mps", "maximum product of spacings", ranks.spacings),
        # A distance that stops at a censored time tends to 0 as F does, however the data lie.
        Criterion(
            "ad", "minimum Anderson–Darling distance", ranks.anderson_darling, degenerate_value=0
        ),
        Criterion(
            "cvm", "minimum Cramér–von Mises distance", ranks.cramer_von_mises, degenerate_value=0
        ),
    )
}
