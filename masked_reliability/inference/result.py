"""The result of a fit, and the questions that it answers."""

from __future__ import annotations

import os
import warnings
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from masked_reliability.bayes.summaries import moment_caveat
from masked_reliability.data.records import Data, describe_units
from masked_reliability.data.rows import RIGHT
from masked_reliability.data.validation import numbered
from masked_reliability.fitting.coordinates import Constraints
from masked_reliability.fitting.estimate import FIXED, Estimate
from masked_reliability.fitting.fits import Fits
from masked_reliability.fitting.search import Procedure
from masked_reliability.fitting.verdicts import STATUSES
from masked_reliability.inference.draws import for_arviz, mean_cause_shares
from masked_reliability.inference.estimands import Parameters
from masked_reliability.inference.fitted import Fitted
from masked_reliability.inference.goodness_of_fit import (
    GoodnessOfFit,
    goodness_of_fit,
    residuals_of,
)
from masked_reliability.inference.intervals.profile.curve import profile_curve
from masked_reliability.inference.intervals.request import Request
from masked_reliability.inference.predictions import Predictions
from masked_reliability.inference.sensitivity import sensitivity
from masked_reliability.io.documents import write_document
from masked_reliability.io.saved_fit import fit_content
from masked_reliability.likelihood.loglik import cause_shares
from masked_reliability.models.binding import component_index
from masked_reliability.models.model import Model, component_names, match_data, system_of
from masked_reliability.reports import html_report, text_report
from masked_reliability.simulation.scheme import Scheme
from masked_reliability.wording import FitWarning, warn

_NO_DRAWS = "This fit has no posterior draws. Fit with prior=, and an estimator other than 'map'."
# What other tools call our methods.
_KNOWN_AS = {
    "quantile(p), where p=0.1 is the B10 life": ("b_life", "b10", "percentile", "qf", "median"),
    "survival(t)": ("reliability", "sf", "survival_function"),
    "incidence(t)": ("cdf", "unreliability"),
    "mean()": ("mttf", "mtbf", "mean_life"),
    "confint()": ("conf_int", "confidence_intervals", "ci"),
    "summary()": ("print_summary",),
}


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Predictions):
    """A fitted model, as `fit` returns it.

    Attributes
    ----------
    model : Model
    data : Data
    message : str
        The verdict in words.
    """

    model: Model
    data: Data
    _procedure: Procedure
    _constraints: Constraints
    _found: Estimate  # of NumPy arrays
    message: str
    _draws: np.ndarray | None = None  # of theta from a posterior, (draws, p)

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            own = [f" Use fit.{call}." for call, names in _KNOWN_AS.items() if name in names]
            own += [" Plots are in mr.plots, as in mr.plots.survival(fit)."] * ("plot" in name)
            if not own:  # Python's own error, or that of the property that failed.
                return object.__getattribute__(self, name)
            raise AttributeError(f"A fit has no attribute {name!r}.{own[0]}")

    @property
    def params(self) -> pd.Series:
        """The estimates, by parameter name."""
        return pd.Series(np.array(self._found.theta), self._index, name="estimate")

    @property
    def se(self) -> pd.Series:
        """The standard errors: NaN where one is not valid, and 0 for a fixed parameter.

        For a posterior they are its standard deviations.
        """
        self._warn_of_moments()
        return pd.Series(np.array(self._found.se), self._index, name="se")

    @property
    def cov(self) -> pd.DataFrame:
        """The inverse observed information, or the covariance of a posterior."""
        self._warn_of_moments()
        return pd.DataFrame(np.array(self._found.cov), self._index, self._index)

    @property
    def draws(self) -> pd.DataFrame:
        """The draws from a posterior, with a row for each and a column for each parameter."""
        if self._draws is None:
            raise AttributeError(_NO_DRAWS)
        table = pd.DataFrame(np.array(self._draws), columns=self._index).rename_axis("draw")
        return table.dropna()  # An improper posterior has none.

    def to_arviz(self) -> Any:
        """Return the draws from a posterior for ArviZ, which the ``bayes`` extra installs.

        The group ``posterior`` has a variable for each free parameter. ``log_likelihood`` has the
        term of each row of the data, for ``arviz.loo``, which then leaves out a row's whole count.
        """
        if self._draws is None or self.draws.empty:
            raise ValueError(_NO_DRAWS if self._draws is None else self.message)
        return for_arviz(self._fits)

    def _warn_of_moments(self) -> None:
        if caveat := moment_caveat(self._procedure, self._draws, 2):
            warn(caveat)

    @property
    def loglik(self) -> float:
        """The log-likelihood at the estimates."""
        return float(self._found.loglik)

    @property
    def aic(self) -> float:
        """Akaike's criterion, 2 k - 2 loglik, where k counts the parameters that are not fixed."""
        return 2 * free_parameters(self) - 2 * self.loglik

    @property
    def aicc(self) -> float:
        """AIC corrected for n units: AIC + 2 k (k + 1) / (n - k - 1), or infinity if n ≤ k + 1."""
        k, n = free_parameters(self), float(self.data.count.sum())
        return self.aic + 2 * k * (k + 1) / (n - k - 1) if n > k + 1 else np.inf

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, k log n - 2 loglik, for k parameters and n units."""
        return free_parameters(self) * float(np.log(self.data.count.sum())) - 2 * self.loglik

    @property
    def status(self) -> str:
        """The verdict: converged, boundary, not_identified, no_maximum or failed."""
        return STATUSES[int(self._found.status)]

    @property
    def converged(self) -> bool:
        """Whether the score is zero and the information positive definite.

        For a posterior: whether it is proper, and its draws have passed their diagnostics.
        """
        return self.status == "converged"

    @property
    def estimator(self) -> str:
        """The estimator's name, as given to `fit`."""
        return self._procedure.estimator

    @property
    def components(self) -> tuple[str, ...]:
        """The components' names."""
        return component_names(self.model, self.data)

    @property
    def _index(self) -> pd.Index:
        return pd.Index(self.model.param_names)

    @cached_property
    def _fits(self) -> Fits:
        # New views, as JAX fails on an array that the user's own program has seen in float32.
        views = jax.tree.map(np.ndarray.view, self.data)
        data = replace(match_data(self.model, views).data, reading=self.data.reading)
        fits = Fits.of_one(self._procedure, self._constraints, self._found, data)
        return fits if self._draws is None else replace(fits, draws=self._draws[None])

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_fits"}

    def confint(
        self,
        level: float = 0.95,
        method: str | None = None,
        *,
        side: str = "both",
        **options: object,
    ) -> pd.DataFrame:
        """Return confidence limits for the parameters, in columns ``lower`` and ``upper``.

        With no failures and only scales free, the limits are one-sided, whatever the method.

        Parameters
        ----------
        level : float
        method : str, optional
            ``"log-wald"``, ``"wald"`` or ``"profile"``; ``"bootstrap"`` or
            ``"parametric-bootstrap"``, which are BCa; or ``"percentile"`` or
            ``"parametric-percentile"``, the same refits with ``bca=False``.
            ``"log-wald"`` is the Wald interval on a scale that respects the parameter's range. An
            open-ended profile gives the end of that range, 0 or infinity. The default is log-Wald,
            or the profile where the delta method does not hold, as when an estimate is on a bound.
            The frame's ``attrs["method"]`` says which was used.
            A posterior has ``"credible"`` limits, with equal tails, or ``"hpd"``, the shortest.
        side : {"both", "lower", "upper"}
            Which limits to give. One alone holds at ``level``, and the other column is then the
            end of the range.
        **options
            For the bootstraps: ``reps=2000``, ``seed=0``, and ``bca=True`` (False for plain
            percentiles). The parametric one takes ``observe=``, a scheme, and needs it for
            inspection data.
        """
        estimand = Parameters(self._procedure.system)
        table = Request(level, side, method, options).table(self._fits, estimand)
        return table[["lower", "upper"]].set_index(self._index)

    def summary(
        self,
        level: float = 0.95,
        method: str | None = None,
        *,
        side: str = "both",
        **options: object,
    ) -> pd.DataFrame:
        """Return a row for each parameter: estimate, se, and the limits of `confint`."""
        limits = self.confint(level, method, side=side, **options)
        table = pd.concat([self.params, self.se, limits], axis=1)
        table.attrs = limits.attrs
        if self.components != numbered(self.model.m):
            owners = system_of(self.model).layout.owner
            table.insert(0, "component", [self.components[j] if j >= 0 else "all" for j in owners])
        return table

    def profile(
        self, name: str, *, level: float = 0.999, side: str = "both", points: int = 41
    ) -> pd.DataFrame:
        """Return a parameter's profile log-likelihood across its interval at ``level``.

        The columns are ``value`` and ``loglik``. The curve takes the highest local maximum at each
        value, and dips below the chi-squared cut-off where the likelihood region is in pieces. An
        open-ended side stops far out, where the curve has levelled off.
        """
        return profile_curve(self._fits, name, level, points, side)

    def attribution(self) -> pd.DataFrame:
        """Return, for each failure, the probability that each component was its cause.

        The index is the row's position in the data, and there is a column for each component.
        """
        fits, rows = self._fits, np.flatnonzero(self._fits.data(0).omega != RIGHT)
        if fits.draws is None:
            shares = cause_shares(fits.system, *Fitted.of(fits).centred())
        else:
            shares = mean_cause_shares(fits)
        return pd.DataFrame(shares[rows], pd.Index(rows, name="row"), list(self.components))

    def sensitivity(self, component: int | str, odds: ArrayLike) -> pd.DataFrame:
        """Refit as if masking depended on the cause (C2 fails), with a row for each of ``odds``.

        That component's failures are taken to be ``odds`` times as likely as those of the other
        members to give any set of two or more. Odds of 1 give this fit.
        """
        if (j := component_index(component, self.components)) is None:
            raise ValueError(
                "Name the component whose failures may be masked more, or less, often."
            )
        return sensitivity(Fitted.of(self._fits), j, odds)

    def residuals(self) -> pd.DataFrame:
        """Return Cox–Snell residuals: the data with every time t replaced by H(t).

        Under the right model they are censored draws from the unit exponential law, which
        ``mr.nonparametric(fit.residuals())`` can be held against.
        """
        if self._draws is not None and self.draws.empty:
            raise ValueError(f"There are no residuals without a posterior. {self.message}")
        return residuals_of(self._procedure.system, *Fitted.of(self._fits).centred()).to_frame()

    def goodness_of_fit(
        self,
        statistic: str = "ad",
        *,
        reps: int = 999,
        seed: int | jax.Array = 0,
        observe: Scheme | None = None,
    ) -> GoodnessOfFit:
        """Test the system's fitted law F against its nonparametric estimate G.

        The result has the ``statistic``, and its ``p_value`` from the parametric bootstrap. With
        covariates, the laws are those of the Cox–Snell residuals.

        Parameters
        ----------
        statistic : {"ad", "cvm", "ks"}
            Anderson–Darling, n ∫ (G - F)² / (F (1 - F)) dF; Cramér–von Mises, n ∫ (G - F)² dF; or
            Kolmogorov–Smirnov, the greatest gap. Each stops at the last time if that is censored.
        reps, seed, observe
            As for ``method="parametric-bootstrap"``. Inspection data need ``observe``, and so does
            a test that stopped at a failure.
        """
        return goodness_of_fit(self._fits, statistic, reps, seed, observe)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit and its data as versioned JSON, which `load` reads."""
        own = [getattr(self, field.name) for field in fields(self)]
        write_document(path, "fit", fit_content(*own))

    def _report(self) -> tuple[list[str], pd.DataFrame, str]:
        with warnings.catch_warnings(record=True, action="always", category=FitWarning) as cautions:
            table = self.summary()
        closing = [f"{self.status}: {self.message}"]
        if table.attrs["method"] == "profile":
            closing.append("The limits shown are those of the profile likelihood.")
        if table.attrs["method"] == "credible" and self.status != "no_maximum":
            closing.append("The limits shown are credible limits with equal tails.")
        closing += [str(caution.message) for caution in cautions]
        table = table.rename(columns={end: f"95% {end}" for end in ("lower", "upper")})
        return heading_of(self), table, " ".join(closing)

    def __repr__(self) -> str:
        return text_report(*self._report())

    def _repr_html_(self) -> str:
        return html_report(*self._report())


def fits_of(fit: Fit) -> Fits:
    """Return a fit as a batch of one, which holds its procedure, estimate and matched data."""
    return fit._fits


def heading_of(fit: Fit) -> list[str]:
    """Return the lines that head the report of a fit: its model, data and log-likelihood."""
    criterion = fit._procedure.criterion
    scores = f"log-likelihood {fit.loglik:.4f}, AIC {fit.aic:.2f}, AICc {fit.aicc:.2f}"
    last = f"prior: {criterion.penalty}" if criterion.penalty else f"{scores}, BIC {fit.bic:.2f}"
    title = f"{fit.model!r} by {criterion.description}"
    return [title, repr(fit.data), describe_units(fit.data), last]


def free_parameters(fit: Fit) -> int:
    """Return the number of parameters that a fit estimated."""
    return int((fit._found.roles != FIXED).sum())
