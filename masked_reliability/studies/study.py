"""The result of a Monte Carlo study, and its tables."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from masked_reliability.fitting.verdicts import CONVERGED, STATUSES
from masked_reliability.inference.estimands import Parameters
from masked_reliability.inference.intervals.methods import METHODS
from masked_reliability.inference.intervals.records import critical_value
from masked_reliability.inference.intervals.wald import Errors
from masked_reliability.io.documents import write_document
from masked_reliability.io.saved_study import design_in_words, study_content
from masked_reliability.models.model import Model, system_of
from masked_reliability.quantities.links import IDENTITY, LOG
from masked_reliability.quantities.records import Quantity
from masked_reliability.reports import html_report, text_report
from masked_reliability.studies.performance import COLUMNS, Outcomes, dominant_outliers, measures
from masked_reliability.studies.questions import Questions
from masked_reliability.wording import listed, method_in_words, unknown, warn

_FROM_ERRORS = ("wald", "log-wald")  # The methods that need only estimates and standard errors.
_OUTLIERS = (
    "A few outlying replications decide the means for {}, so the bias, RMSE or mean width there, "
    "and its Monte Carlo error, cannot be trusted. Read median and median_width."
)


class Judged(NamedTuple):
    """The method, level and side of the confidence limits whose coverage a table reports."""

    method: str
    level: float
    side: str

    def __str__(self) -> str:
        side = "" if self.side == "both" else f" {self.side}"
        return f"{100 * self.level:g}%{side} {method_in_words(self.method)} limits"


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """Replications of simulating and fitting, as `monte_carlo` returns them.

    The arrays are about the parameters. `summary` and `to_frame` also cover the quantities.

    Attributes
    ----------
    model : Model
        The model that was fitted.
    true : array, shape (p,)
        Its true parameters; NaN where it is misspecified.
    """

    model: Model
    true: np.ndarray
    _true_quantities: np.ndarray
    _results: np.ndarray  # (reps,) laid out as `Questions.record` says
    _questions: Questions
    _settings: dict[str, Any]  # all that the replications depend on, as plain data

    @property
    def estimates(self) -> np.ndarray:
        """Each replication's parameter estimates, whether or not its fit converged, (reps, p)."""
        return self._results["theta"]

    @property
    def se(self) -> np.ndarray:
        """The standard errors, (reps, p); NaN where one is not valid."""
        return self._results["se"]

    @property
    def loglik(self) -> np.ndarray:
        """Each fit's log-likelihood, (reps,)."""
        return self._results["loglik"]

    @property
    def status(self) -> np.ndarray:
        """Each fit's verdict in the words of ``fit.status``, (reps,)."""
        return np.array(STATUSES)[self._results["status"].astype(int)]

    @property
    def converged(self) -> np.ndarray:
        """Whether each fit converged, (reps,)."""
        return np.asarray(self._results["status"] == CONVERGED)

    @property
    def verdicts(self) -> pd.Series:
        """The number of replications whose fit ended with each status, such as "converged"."""
        counts = np.bincount(self._results["status"].astype(int), minlength=len(STATUSES))
        return pd.Series(counts, list(STATUSES), name="replications")

    def summary(
        self,
        level: float | None = None,
        method: str | None = None,
        *,
        side: str | None = None,
        over: str = "converged",
    ) -> pd.DataFrame:
        """Return the performance measures, with a row for each parameter and then each quantity.

        Parameters
        ----------
        level, side : optional
            The level and side of the confidence limits; by default the study's own.
        method : str, optional
            The interval method to judge; by default the first of the study's ``intervals``.
            ``"wald"`` and ``"log-wald"`` are always available, at any level and side.
        over : {"converged", "all"}
            Which replications to use: those that converged, or all that have an estimate of the
            row. One that is used but has no limits counts as a miss.

        Returns
        -------
        DataFrame
            ``mse`` is bias² + variance. ``coverage`` is the share of intervals that hold the true
            value, and ``below`` and ``above`` the shares in which it lies below or above them.
            The width of a one-sided limit is its distance from the estimate. ``empirical_se`` is
            the standard deviation of the estimates, ``model_se`` the root mean square of their
            standard errors, and ``se_error`` is ``model_se / empirical_se - 1``. A column that
            ends in ``_mcse`` is a Monte Carlo standard error. ``converged``, ``used`` and
            ``with_limits`` count replications. ``attrs`` holds the method, level, side and
            ``over``, and any remarks on how to read the table.

        Warns
        -----
        FitWarning
            If a few outlying replications dominate a mean.
        """
        table = summary_of(self, level, method, side, over)
        if table.attrs["outliers"]:
            warn(table.attrs["outliers"])
        return table

    def to_frame(
        self, level: float | None = None, method: str | None = None, *, side: str | None = None
    ) -> pd.DataFrame:
        """Return a row for each replication, parameter or quantity, and interval method.

        The columns are ``replication``, ``name``, ``true``, ``estimate``, ``se``, ``status``,
        ``interval``, ``lower`` and ``upper``. The methods are the study's ``intervals``, unless
        one is named. The arguments are those of `summary`.
        """
        methods = self._questions.intervals if method is None else [method]
        judged = [self._judged(level, each, side) for each in methods]
        found = np.stack([self._outcomes(limits) for limits in judged], -1)
        replication, name, interval = np.indices(found.shape[1:]).reshape(3, -1)
        flat = Outcomes(*found.reshape(len(found), -1))
        table = pd.DataFrame(
            {
                "replication": replication,
                "name": np.array(self._names, object)[name],
                "true": self._true_values[name],
                "estimate": flat.estimate,
                "se": flat.se,
                "status": self.status.astype(object)[replication],
                "interval": np.array(methods, object)[interval],
                "lower": flat.lower,
                "upper": flat.upper,
            }
        )
        table.attrs = {"level": judged[0].level, "side": judged[0].side}
        return table

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the study as versioned JSON, which `load` reads."""
        fields = self.true, self._true_quantities, self._results, self._questions, self._settings
        write_document(path, "study", study_content(*fields))

    @property
    def _names(self) -> list[str]:
        return [*self.model.param_names, *self._questions.quantities]

    @property
    def _true_values(self) -> np.ndarray:
        return np.append(self.true, self._true_quantities)

    def _judged(self, level: float | None, method: str | None, side: str | None) -> Judged:
        """Return the interval method, level and side to report; raise if the study lacks them."""
        own = self._questions
        method = own.intervals[0] if method is None else method
        level, side = own.level if level is None else level, own.side if side is None else side
        critical_value(level, side)
        if not isinstance(method, str) or method not in METHODS:
            raise ValueError(unknown("interval method", method, METHODS))
        asked = Judged(method, level, side)
        if method in _FROM_ERRORS:
            return asked
        if method not in own.intervals + own.computed:
            raise ValueError(
                f"This study has no {method} limits, which need the data of each replication. Run "
                f"it again with intervals=[{method!r}]."
            )
        if asked != (held := Judged(method, own.level, own.side)):
            raise ValueError(
                f"This study holds {held}, and {asked} need a new run. Pass level={level:g} and "
                f"side={side!r} to mr.monte_carlo."
            )
        return asked

    def _place(self, limits: Judged) -> int | None:
        """Return the index of these confidence limits among those stored, or else None."""
        own = self._questions
        held = [Judged(method, own.level, own.side) for method in own.computed]
        return held.index(limits) if limits in held else None

    def _outcomes(self, limits: Judged) -> Outcomes:
        """Return the estimates, standard errors and limits, each (reps, p + quantities)."""
        results = self._results
        estimate = np.hstack([results["theta"], results["quantity"]])
        se = np.hstack([results["se"], results["quantity_se"]])
        if (k := self._place(limits)) is not None:
            return Outcomes(estimate, se, results["lower"][:, k], results["upper"][:, k])
        if limits.method not in _FROM_ERRORS:  # It does not apply to this estimator.
            return Outcomes(estimate, se, *np.full((2, *se.shape), np.nan))
        errors = [Errors.of(self.estimates, self.se, Parameters(system_of(self.model)).wald_link)]
        for j, target in enumerate(self._questions.quantities.values()):
            own = [results[n][:, [j]] for n in ("quantity", "quantity_se", "linked", "linked_se")]
            if isinstance(target, Quantity):
                errors.append(Errors._make([*own, target.link]))
            else:  # As in `Fit.derive`, log-Wald limits take a function of theta to be positive.
                errors.append(
                    Errors.of(own[0], own[1], IDENTITY if limits.method == "wald" else LOG)
                )
        return Outcomes(estimate, se, *np.concatenate([e.interval(*limits) for e in errors], -1))

    def __repr__(self) -> str:
        return text_report(*report_of(self))

    def _repr_html_(self) -> str:
        return html_report(*report_of(self))


def check_over(over: str) -> None:
    """Raise unless ``over``, which selects a table's replications, is "converged" or "all"."""
    if over not in ("converged", "all"):
        raise ValueError(unknown("value of over:", over, ("converged", "all")))


def summary_of(
    study: Study, level: float | None, method: str | None, side: str | None, over: str
) -> pd.DataFrame:
    """Return a study's performance measures, with any warning as text in ``attrs["outliers"]``."""
    check_over(over)
    limits = study._judged(level, method, side)
    outcomes, eligible = study._outcomes(limits), study.converged | (over == "all")
    rows, outlying = [], []
    for j, (name, true) in enumerate(zip(study._names, study._true_values, strict=True)):
        used = eligible & ~np.isnan(outcomes.estimate[:, j])
        own = Outcomes(*(values[used, j] for values in outcomes))
        converged = int(study.converged[used].sum())
        rows.append(measures(own, true, limits.side) | {"converged": converged})
        widths = own.widths(limits.side)
        if count := dominant_outliers(own.estimate, True) or dominant_outliers(widths, False):
            outlying.append(f"{name} ({count})")
    table = pd.DataFrame(rows, pd.Index(study._names), COLUMNS)
    k = study._place(limits)
    table.attrs = limits._asdict() | {
        "over": over,
        "outliers": _OUTLIERS.format(listed(outlying)) if outlying else "",
        "cautioned": 0 if k is None else int(study._results["cautioned"][eligible, k].sum()),
    }
    return table


def table_of(study: Study, over: str, methods: Sequence[str] = ()) -> pd.DataFrame:
    """Return the summaries for several methods, by default the study's own, as one long table.

    The count of each verdict follows the count of converged fits. ``attrs["outliers"]`` says
    whether a few outlying replications dominate any mean.
    """
    methods, counts = methods or study._questions.intervals, study.verdicts.drop("converged")
    parts = [summary_of(study, None, method, None, over) for method in methods]
    table = pd.concat(parts).reset_index(names="parameter")
    added = {**counts, "interval": np.repeat(methods, len(study._names))}
    for place, (name, values) in enumerate(added.items(), list(table).index("converged") + 1):
        table.insert(place, name, values)
    table.attrs = {"outliers": any(part.attrs["outliers"] for part in parts)}
    return table


def report_of(study: Study, over: str = "converged") -> tuple[list[str], pd.DataFrame, str]:
    """Return the heading, short table and closing paragraph with which a study is printed."""
    own = study._questions
    tables = {method: summary_of(study, None, method, None, over) for method in own.intervals}
    first = tables[own.intervals[0]]
    heading = [
        f"{len(study.loglik)} simulated replications, fitted by {study.model!r}",
        design_in_words(study._settings),
    ]
    shown = first[["true", "mean", "median", "bias", "bias_mcse", "rmse", "mean_se"]]
    counts = ", ".join(f"{count} {name}" for name, count in study.verdicts.items() if count)
    limits = str(Judged(listed(tables), own.level, own.side))
    which = "those that converged" if over == "converged" else "all that have an estimate"
    closing = [f"{counts}. The table covers {which}, with {limits}."]
    if len(tables) == 1:
        shown = shown.join(first[["coverage", "mean_width"]])
    else:
        shown = shown.assign(**{method: table["coverage"] for method, table in tables.items()})
        closing.append("Each method's column is its coverage.")
    if own.resamples:
        closing.append(f"Each bootstrap has {own.resamples} resamples.")
    for method, table in tables.items():
        if missing := (table["used"] - table["with_limits"])[table["with_limits"] > 0].sum():
            closing.append(f"{missing} {method} intervals are missing, and count as misses.")
        if cautioned := table.attrs["cautioned"]:
            closing.append(f"In {cautioned} replications a fit would warn of its {method} limits.")
    return heading, shown, f"{' '.join(closing)} {first.attrs['outliers']}".strip()
