"""The result of a Monte Carlo study, and its tables."""

import os
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from masked_reliability.fitting.verdicts import STATUSES
from masked_reliability.inference.intervals.wald import wald_limits
from masked_reliability.io.documents import write_document
from masked_reliability.io.saved_model import rebuild
from masked_reliability.models.model import Model, system_of
from masked_reliability.reports import html_report, text_report


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """Replications of simulating and fitting, as `monte_carlo` returns them.

    Attributes
    ----------
    model : Model
        The model that was fitted.
    true : array, shape (p,)
        Its true parameters; NaN where it is misspecified.
    """

    model: Model
    true: np.ndarray
    _rows: np.ndarray  # estimates, errors, log-likelihood and status code
    _design: dict[str, Any]

    @property
    def estimates(self) -> np.ndarray:
        """Where each replication's fit ended, (reps, p)."""
        return self._rows[:, : len(self.true)]

    @property
    def se(self) -> np.ndarray:
        """The standard errors, (reps, p); NaN where one is not valid."""
        return self._rows[:, len(self.true) : -2]

    @property
    def loglik(self) -> np.ndarray:
        """Each fit's log-likelihood, (reps,)."""
        return self._rows[:, -2]

    @property
    def status(self) -> np.ndarray:
        """Each fit's verdict in the words of ``fit.status``, (reps,)."""
        return np.array(STATUSES)[self._rows[:, -1].astype(int)]

    @property
    def converged(self) -> np.ndarray:
        """Whether each fit converged, (reps,)."""
        return np.asarray(self._rows[:, -1] == 0)

    @property
    def verdicts(self) -> pd.Series:
        """The number of replications with each verdict."""
        counts = np.bincount(self._rows[:, -1].astype(int), minlength=len(STATUSES))
        return pd.Series(counts, list(STATUSES), name="replications")

    def summary(
        self, level: float = 0.95, method: str = "wald", *, side: str = "both"
    ) -> pd.DataFrame:
        """Return a row for each parameter, over the replications that converged.

        ``mse`` is bias² + variance. ``coverage`` and ``mean_width`` are those of the ``"wald"`` or
        ``"log-wald"`` interval at ``level``; with ``side="lower"`` or ``"upper"``, the width is the
        limit's distance from the estimate. Columns ending in ``_mcse`` are Monte Carlo standard
        errors, and ``converged`` is the number of replications used.
        """
        estimates, se = self.estimates[self.converged], self.se[self.converged]
        lower, upper = wald_limits(system_of(self.model), estimates, se, level, method, side)
        used, errors = len(estimates), estimates - self.true
        covered = np.where(
            np.isnan(errors + se), np.nan, (lower <= self.true) & (self.true <= upper)
        )
        width = (estimates if side == "lower" else upper) - (
            estimates if side == "upper" else lower
        )
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of empty means
            bias, variance = errors.mean(0), estimates.var(0, ddof=1)
            mse, coverage = bias**2 + variance, covered.mean(0)
            columns = {
                "true": self.true,
                "mean": estimates.mean(0),
                "bias": bias,
                "variance": variance,
                "mse": mse,
                "rmse": np.sqrt(mse),
                "mean_se": se.mean(0),
                "coverage": coverage,
                "mean_width": width.mean(0),
                "relative_bias": bias / np.where(self.true == 0, np.nan, np.abs(self.true)),
                "bias_mcse": np.sqrt(variance / used),
                "rmse_mcse": (errors**2).std(0, ddof=1) / (2 * np.sqrt(mse * used)),
                "coverage_mcse": np.sqrt(coverage * (1 - coverage) / used),
                "converged": used,
            }
        return pd.DataFrame(columns, pd.Index(self.model.param_names))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the study as versioned JSON, which `load` reads."""
        write_document(
            path, "study", {"design": self._design, "true": self.true, "rows": self._rows}
        )

    def _report(self, level: float, side: str = "both") -> tuple[list[str], pd.DataFrame, str]:
        design = self._design
        words, own = [f"n = {design['n']}"], design.get("generate")
        words += ["from generate="] if own else [design["observe"], *_masking_in_words(design)]
        words += [
            f"{name} {float(design[name]):g}"
            for name in ("diagnose", "autopsy", "inspect")
            if design.get(name) is not None
        ]
        heading = [
            f"{len(self._rows)} simulated replications, fitted by {self.model!r}",
            ", ".join(words),
        ]
        shown = ["true", "mean", "bias", "rmse", "mean_se", "coverage", "mean_width", "bias_mcse"]
        counts = ", ".join(f"{count} {name}" for name, count in self.verdicts.items() if count)
        limits = f"{100 * level:g}%{f' {side}' * (side != 'both')} Wald limits"
        closing = f"{counts}. The table covers those that converged, with {limits}."
        return heading, self.summary(level, side=side)[shown], closing

    def _text(self, level: float, side: str = "both") -> str:
        return text_report(*self._report(level, side))

    def __repr__(self) -> str:
        return self._text(0.95)

    def _repr_html_(self) -> str:
        return html_report(*self._report(0.95))


def _masking_in_words(design: dict[str, Any]) -> list[str]:
    if design["masking"] is None:
        return [f"masking by the law {design['model']['masking']['law']}"]
    masking = np.array(design["masking"])
    chances = np.unique(masking[~np.eye(len(masking), dtype=bool)])
    return ["masking by matrix"] if len(chances) > 1 else [f"masking {p:g}" for p in chances]


def study_from(content: dict[str, Any]) -> Study:
    """Rebuild a saved study."""
    design = content["design"]
    true, rows = (np.array(content[name], float) for name in ("true", "rows"))
    return Study(rebuild(design["fit_model"]), true, rows, design)
