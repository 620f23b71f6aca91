"""The result of a fit, and the questions that it answers."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from masked_reliability.data.records import Data, describe_units
from masked_reliability.data.validation import numbered
from masked_reliability.fitting.coordinates import Constraints
from masked_reliability.fitting.estimate import ESTIMATED, FIXED, Estimate, out_of_range
from masked_reliability.fitting.search import Procedure
from masked_reliability.fitting.verdicts import STATUSES
from masked_reliability.inference import diagnostics
from masked_reliability.inference.fitted import Fitted
from masked_reliability.inference.intervals.methods import interval, only_lower_limits
from masked_reliability.inference.intervals.wald import domains, one_sided, wald_limits
from masked_reliability.inference.predictions import Predictions, component_index
from masked_reliability.inference.quantities import Parameters
from masked_reliability.inference.sensitivity import sensitivity
from masked_reliability.io.documents import write_document
from masked_reliability.io.saved_fit import fit_content
from masked_reliability.models.binding import bind
from masked_reliability.models.model import Model, system_of
from masked_reliability.reports import html_report, text_report

# What other tools call our methods.
_KNOWN_AS = {
    "quantile(p), where p=0.1 is the B10 life": ("b_life", "b10", "percentile", "qf", "median"),
    "survival(t)": ("reliability", "sf", "survival_function"),
    "incidence(t)": ("cdf", "unreliability"),
    "mean()": ("mttf", "mtbf", "mean_life"),
    "confint()": ("conf_int", "confidence_intervals", "ci"),
    "summary()": ("print_summary",),
}


def component_names(model: Model, data: Data) -> tuple[str, ...]:
    """Return the model's names for its components, or else the data's, or else numbers."""
    return model.names or (
        data.components if len(data.components) == model.m else numbered(model.m)
    )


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
    _limits: Constraints
    _found: Estimate  # of NumPy arrays
    message: str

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
        """The standard errors: NaN where one is not valid, and 0 for a fixed parameter."""
        return pd.Series(np.array(self._found.se), self._index, name="se")

    @property
    def cov(self) -> pd.DataFrame:
        """The inverse observed information."""
        return pd.DataFrame(np.array(self._found.cov), self._index, self._index)

    @property
    def loglik(self) -> float:
        """The log-likelihood at the estimates."""
        return float(self._found.loglik)

    @property
    def aic(self) -> float:
        """2 k - 2 loglik, where k counts the parameters that are not fixed."""
        return 2 * self._free - 2 * self.loglik

    @property
    def bic(self) -> float:
        """k log n - 2 loglik, where n counts units."""
        return self._free * float(np.log(self.data.count.sum())) - 2 * self.loglik

    @property
    def status(self) -> str:
        """The verdict: converged, boundary, not_identified, no_maximum or failed."""
        return STATUSES[int(self._found.status)]

    @property
    def converged(self) -> bool:
        """Whether the score is zero and the information positive definite."""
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

    @property
    def _free(self) -> int:
        return int((self._found.roles != FIXED).sum())

    @property
    def _evidence(self) -> Fitted:
        # New views, as JAX fails on an array that the user's own program has seen in float32.
        bound = bind(
            self._procedure.system, self.model.names, jax.tree.map(np.ndarray.view, self.data)
        )
        return Fitted(
            self._procedure, replace(bound, reading=self.data.reading), self._limits, self._found
        )

    def confint(
        self, level: float = 0.95, method: str = "log-wald", *, side: str = "both", **options: Any
    ) -> pd.DataFrame:
        """Return confidence limits for the parameters, in columns ``lower`` and ``upper``.

        With no failures and only scales free, the limits are one-sided, whatever the method.

        Parameters
        ----------
        level : float
        method : {"log-wald", "wald", "profile", "bootstrap", "parametric-bootstrap"}
            ``"log-wald"`` is the Wald interval on a scale that respects the parameter's range. An
            open-ended profile gives the end of that range, 0 or infinity.
        side : {"both", "lower", "upper"}
            Which limits to give. One alone holds at ``level``, and the other column is then the
            end of the range.
        **options
            For the bootstraps: ``reps=2000``, ``seed=0``, and ``bca=True`` (False for plain
            percentiles). The parametric one takes ``observe=``, a scheme, and needs it for
            inspection data.
        """
        system, found = self._procedure.system, self._found
        if (
            method in ("wald", "log-wald")
            and not options
            and not only_lower_limits(found, self._procedure)
        ):
            lower, upper = wald_limits(system, found.theta, found.se, level, method, side)
        else:
            quantity = Parameters(system, found.coordinates)
            _, lower, upper = interval(self._evidence, quantity, level, method, side, **options)
            lower, upper = one_sided(lower, upper, side, domains(system))
            lost = out_of_range(system, found.theta) & (found.roles == ESTIMATED)
            limits = np.where(lost, np.nan, [lower, upper])
            lower, upper = np.where(found.roles == FIXED, found.theta, limits)
        return pd.DataFrame({"lower": lower, "upper": upper}, self._index)

    def summary(
        self, level: float = 0.95, method: str = "log-wald", *, side: str = "both", **options: Any
    ) -> pd.DataFrame:
        """Return a row for each parameter: estimate, se, and the limits of `confint`."""
        limits = self.confint(level, method, side=side, **options)
        table = pd.concat([self.params, self.se, limits], axis=1)
        if self.components != numbered(self.model.m):
            owners = system_of(self.model).layout.owner
            table.insert(0, "component", [self.components[j] if j >= 0 else "all" for j in owners])
        return table

    def profile(
        self, name: str, *, level: float = 0.999, side: str = "both", points: int = 41
    ) -> pd.DataFrame:
        """Return a parameter's profile log-likelihood across its interval at ``level``.

        The columns are ``value`` and ``loglik``. An open-ended side stops where it levels off.
        """
        return diagnostics.profile_curve(self._evidence, name, level, points, side)

    def attribution(self) -> pd.DataFrame:
        """Return, for each failure, the probability that each component was its cause.

        The index is the row's position in the data, and there is a column for each component.
        """
        return diagnostics.attribution(self._evidence, self.components)

    def sensitivity(self, component: int | str, odds: Any) -> pd.DataFrame:
        """Refit as if condition C2 failed, and return the parameters, indexed by ``odds``.

        That component's failures are taken to be ``odds`` times as likely as those of the other
        members to give any set of two or more. Odds of 1 give this fit.
        """
        if (j := component_index(component, self.components)) is None:
            raise ValueError(
                "Name the component whose failures may be masked more, or less, often."
            )
        return sensitivity(self._evidence, j, odds)

    def residuals(self) -> pd.DataFrame:
        """Return Cox–Snell residuals: the data with every time t replaced by H(t).

        Under the right model they are censored draws from the unit exponential law, which
        ``mr.nonparametric(fit.residuals())`` can be held against.
        """
        return diagnostics.cox_snell(self.model, self._evidence)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit and its data as versioned JSON, which `load` reads."""
        write_document(
            path,
            "fit",
            fit_content(
                self.model, self.data, self._procedure, self._limits, self._found, self.message
            ),
        )

    def _heading(self) -> list[str]:
        return [
            f"{self.model!r} by {self._procedure.criterion.description}",
            repr(self.data),
            describe_units(self.data),
            f"log-likelihood {self.loglik:.4f}, AIC {self.aic:.2f}, BIC {self.bic:.2f}",
        ]

    def _report(self) -> tuple[list[str], pd.DataFrame, str]:
        table = self.summary().rename(columns={end: f"95% {end}" for end in ("lower", "upper")})
        return self._heading(), table, f"{self.status}: {self.message}"

    def __repr__(self) -> str:
        return text_report(*self._report())

    def _repr_html_(self) -> str:
        return html_report(*self._report())
