"""The methods of a fit that give survival, quantiles, forecasts and the like, with limits."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping

import jax
import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike

from masked_reliability.data.records import Data
from masked_reliability.data.rows import RIGHT
from masked_reliability.data.truncation import bound_to_fail
from masked_reliability.data.validation import refuse_durations
from masked_reliability.fitting.fits import Fits
from masked_reliability.inference.estimands import Derived, Prediction, estimand_of
from masked_reliability.inference.forecast import Fleet, forecast
from masked_reliability.inference.intervals.request import Request
from masked_reliability.inference.known_states import own_windows
from masked_reliability.io.tables.cells.durations import as_times
from masked_reliability.models.binding import (
    Component,
    component_index,
    covariate_values,
    pair_index,
    plain_values,
)
from masked_reliability.models.model import Model
from masked_reliability.models.system.system import System
from masked_reliability.quantities.kinds import check_point
from masked_reliability.quantities.records import Quantity
from masked_reliability.wording import warn

Covariates = Mapping[str, ArrayLike] | None
MEASURES = ("birnbaum", "criticality")


class Predictions(ABC):
    """The methods of `Fit` that return frames of ``estimate``, ``lower`` and ``upper``.

    ``component`` is a name or a 0-based position, and None is the system. ``given`` is an age
    that the unit has reached; times are still whole ages. ``level``, ``side``, ``method`` and
    further options are those of ``confint``. A model with covariates needs ``covariates=``.
    """

    model: Model

    @property
    @abstractmethod
    def components(self) -> tuple[str, ...]:
        """The components' names."""

    @property
    @abstractmethod
    def _fits(self) -> Fits:
        """This fit as a `Fits` of length one, the form that the interval methods take."""

    def survival(
        self,
        t: ArrayLike,
        component: Component = None,
        *,
        given: ArrayLike | None = None,
        level: float = 0.95,
        side: str = "both",
        method: str | None = None,
        covariates: Covariates = None,
        **options: object,
    ) -> pd.DataFrame:
        """Return the probability of surviving to each time.

        ``"log-wald"`` limits are symmetric in the log of the cumulative hazard.
        """
        request = Request(level, side, method, options)
        return self._predict("survival", request, covariates, {"t": t}, given, component)

    def quantile(
        self,
        p: ArrayLike,
        component: Component = None,
        *,
        given: ArrayLike | None = None,
        level: float = 0.95,
        side: str = "both",
        method: str | None = None,
        covariates: Covariates = None,
        **options: object,
    ) -> pd.DataFrame:
        """Return the age by which each fraction has failed: ``p=0.1`` is the B10 life."""
        request = Request(level, side, method, options)
        return self._predict("quantile", request, covariates, {"p": p}, given, component)

    def hazard(
        self,
        t: ArrayLike,
        component: Component = None,
        *,
        level: float = 0.95,
        side: str = "both",
        method: str | None = None,
        covariates: Covariates = None,
        **options: object,
    ) -> pd.DataFrame:
        """Return the hazard at each time."""
        request = Request(level, side, method, options)
        return self._predict("hazard", request, covariates, {"t": t}, None, component)

    def mean(
        self,
        component: Component = None,
        *,
        given: ArrayLike | None = None,
        until: ArrayLike | None = None,
        level: float = 0.95,
        side: str = "both",
        method: str | None = None,
        covariates: Covariates = None,
        **options: object,
    ) -> pd.DataFrame:
        """Return the mean age at failure, or with ``until`` the restricted mean.

        That is the mean of the lesser of the age at failure and ``until``, ∫ S(t) dt up to that
        age. It is always finite, and need not rest on the tail beyond the data.
        """
        request = Request(level, side, method, options)
        axis = {} if until is None else {"until": until}
        return self._predict("mean", request, covariates, axis, given, component)

    def incidence(
        self,
        t: ArrayLike,
        component: Component = None,
        *,
        given: ArrayLike | None = None,
        level: float = 0.95,
        side: str = "both",
        method: str | None = None,
        covariates: Covariates = None,
        **options: object,
    ) -> pd.DataFrame:
        """Return the chance that the system has failed by each time, with that component as cause.

        This is the cumulative incidence I, in which the other causes compete. ``"log-wald"`` limits
        are symmetric in log(-log(1 - I)).
        """
        request = Request(level, side, method, options)
        return self._predict("incidence", request, covariates, {"t": t}, given, component)

    def importance(
        self,
        t: ArrayLike,
        *,
        level: float = 0.95,
        side: str = "both",
        method: str | None = None,
        covariates: Covariates = None,
        **options: object,
    ) -> pd.DataFrame:
        """Return each component's Birnbaum importance and criticality importance at ``t``.

        ``birnbaum`` is ∂S / ∂S_j, the chance that the component is critical; under a copula, given
        that it fails at ``t``. ``criticality`` is that times F_j(t) / F(t). For independent
        components it is the chance, in a system found failed, that mending this part restores it.
        Their limits are in columns that end in ``_lower`` and ``_upper``. The index is the
        component, after any argument that is a list.
        """
        request = Request(level, side, method, options)
        long = self._predict("importance", request, covariates, {"t": t})
        if self._fits.estimate.dropped.any() and long.attrs["method"] != "profile":
            # Beside a component that has dropped out, a value of 1 is rounding and not certainty.
            long.loc[long["estimate"].to_numpy() == 1, ["lower", "upper"]] = np.nan
        columns = [measure + end for measure in MEASURES for end in ("", "_lower", "_upper")]
        table = pd.DataFrame(long.to_numpy().reshape(-1, 6), long.index[::2], columns)
        table.attrs = long.attrs
        values = [*plain_values(self._fits.system, covariates).values(), t]
        return table.droplevel([i for i, value in enumerate(values) if not np.ndim(value)])

    def forecast(
        self,
        horizon: ArrayLike,
        *,
        ages: ArrayLike | None = None,
        counts: ArrayLike | None = None,
        level: float = 0.95,
        side: str = "both",
        method: str | None = None,
        covariates: Covariates = None,
        **options: object,
    ) -> pd.DataFrame:
        """Predict how many of the units now in service will fail within ``horizon`` more time.

        ``expected`` is Σ count · [I_j(age + horizon) − I_j(age)] / S(age), where I_j is the
        cumulative incidence of cause j and S the survival: no unit is replaced.
        ``lower`` and ``upper`` are whole numbers that bound the count itself. They allow for
        chance, and for the error in the parameters as ``method`` measures it.

        Parameters
        ----------
        horizon : float or list of float
            A list adds a level to the index.
        ages, counts : array_like, optional
            The units' ages, and how many have each. By default, the data's right-censored rows,
            each with what is known of its components' states.
        covariates : mapping, optional
            One value, or one for each age. The data's own units have their own by default.

        Returns
        -------
        DataFrame
            A row for each component, and then ``"system"``.

        Examples
        --------
        >>> import masked_reliability as mr
        >>> data = mr.Data.from_arrays([50, 100], ["exact", "right"], count=[20, 90])
        >>> fit = mr.fit(mr.single("exponential"), data)
        >>> fit.forecast(100).loc["system"].round(1).to_dict()
        {'expected': 16.3, 'lower': 8.0, 'upper': 27.0}
        """
        fits, rows = self._fits, [*self.components, "system"]
        horizons = _numbers("horizon", horizon, fits.data(0))
        if (horizons < 0).any():
            raise ValueError("horizon is how much more time passes, and cannot be negative.")
        fleet = _fleet(fits.system, fits.data(0), ages, counts, covariates)
        request = Request(level, side, method, options)
        tables, methods = zip(*(forecast(fits, fleet, h, request) for h in horizons), strict=True)
        index = pd.MultiIndex.from_product([horizons, rows], names=["horizon", "component"])
        table = pd.DataFrame(np.hstack(tables).T, index, ["expected", "lower", "upper"])
        table.attrs["method"] = " and ".join(dict.fromkeys(methods))
        return table if np.ndim(horizon) else table.droplevel(0)

    def cause_probability(
        self,
        t: ArrayLike | None = None,
        *,
        level: float = 0.95,
        side: str = "both",
        method: str | None = None,
        covariates: Covariates = None,
        **options: object,
    ) -> pd.DataFrame:
        """Return each component's chance of being the cause: overall, or of a failure at ``t``."""
        request = Request(level, side, method, options)
        return self._predict(
            "cause_probability", request, covariates, {} if t is None else {"t": t}
        )

    def outlives(
        self,
        a: int | str,
        b: int | str,
        *,
        level: float = 0.95,
        side: str = "both",
        method: str | None = None,
        covariates: Covariates = None,
        **options: object,
    ) -> pd.DataFrame:
        """Return P(T_a > T_b), the chance that component ``a`` has a longer life than ``b``.

        Each life is the component's own, as if it ran on after the system had failed. For a fit by
        `stress_strength`, this is the reliability. ``"log-wald"`` works in the log odds.
        """
        request = Request(level, side, method, options)
        pair = pair_index(a, b, self.components)
        return self._predict("outlives", request, covariates, {}, pair=pair)

    def derive(
        self,
        fn: Quantity | Callable[[Array], jax.typing.ArrayLike],
        *,
        level: float = 0.95,
        side: str = "both",
        method: str | None = None,
        **options: object,
    ) -> pd.DataFrame:
        """Estimate a quantity from ``mr.quantity``, or each value of a JAX function of theta.

        The range of a function is not known, so its usual method is ``"wald"``, the plain delta
        method. ``"log-wald"`` suits one that is positive, and the other methods respect any range.
        """
        request = Request(level, side, method, options)
        if isinstance(fn, Quantity):
            return request.table(self._fits, estimand_of(self.model, fn, self.components))
        positive = method == "log-wald"
        estimand = Derived(self._fits.system, fn, positive)
        table = request._replace(usual="wald").table(self._fits, estimand)
        if positive and table["estimate"].isna().any():
            raise ValueError("method='log-wald' needs a positive quantity. Use method='wald'.")
        return table

    def _predict(
        self,
        kind: str,
        request: Request,
        covariates: Covariates,
        axis: Mapping[str, ArrayLike],
        given: ArrayLike | None = None,
        component: Component = None,
        pair: int | None = None,
    ) -> pd.DataFrame:
        """Return the table of the method ``kind``, with a row for each combination of arguments.

        ``axis`` holds the times or fractions under the name of their argument, if there are any.
        ``pair`` is the place of a pair of components, for a quantity that compares two.
        """
        fits, system = self._fits, self._fits.system
        plain = plain_values(system, covariates)
        numbers = {"given": 0 if given is None else given, **axis}
        columns = [_flat(name, values) for name, values in plain.items()]
        columns = _crossed(columns + [_numbers(*each, fits.data(0)) for each in numbers.items()])
        names, ages, at = [*plain, *numbers], _ages("given", columns[len(plain)]), columns[-1]
        if axis:
            check_point(kind, at, ages)
        if "t" in axis and given is not None and (at < ages).all():
            warn("t is before given=. It is the whole age: for 20 more, pass t=given + 20.")
        x = _terms(system, dict(zip(plain, columns, strict=False)), len(at))
        output = component_index(component, self.components) if pair is None else pair
        points = at if axis else None, None if given is None else ages
        estimand = Prediction(system, kind, output, *points, x)
        table = request.table(fits, estimand)

        if not np.ndim(numbers["given"]):
            del names[len(plain)], columns[len(plain)]
        if kind in ("cause_probability", "importance"):
            labels = np.repeat(self.components, estimand.outputs // system.m)
            columns = [*(np.repeat(c, len(labels)) for c in columns), np.tile(labels, len(at))]
            names.append("component")
        if columns:
            several = pd.MultiIndex.from_arrays(columns, names=names)
            table.index = several if len(columns) > 1 else several.get_level_values(0)
        return table


def _fleet(
    system: System,
    data: Data,
    ages: ArrayLike | None,
    counts: ArrayLike | None,
    covariates: Covariates,
) -> Fleet:
    """Return the units to forecast for: those of ``ages``, or else the right-censored ones."""
    states = np.empty((0, 1))
    if ages is None:
        running = (data.omega == RIGHT) & (data.count > 0)
        if counts is not None:
            raise ValueError("counts= says how many units have each of ages=. Give both.")
        if (running & bound_to_fail(data)).any():
            raise ValueError(
                "The data's running units are right-truncated: they are known to fail, unlike "
                "units in service. Give the ages of those as ages=, and their numbers as counts=."
            )
        if not running.any():
            raise ValueError(
                "No unit in the data is still running. Give the ages of those in service as ages=, "
                "and how many have each as counts=."
            )
        ages, counts = data.t[running], data.count[running]
        states = own_windows(system, data[running])
        if covariates is None:
            own = [data.covariates[name][running] for name in system.covariates]
            return Fleet(ages, counts, np.vstack([*own, states]).T).merged()
    if not np.size(ages) and (counts is None or np.size(counts) <= 1):
        return Fleet(np.empty(0), np.empty(0), np.empty((0, 0)))
    ages = _ages("ages", _numbers("ages", ages, data))
    counts = _ages("counts", _numbers("counts", 1 if counts is None else counts, data))
    plain = {name: _flat(name, x) for name, x in plain_values(system, covariates).items()}
    columns = [("ages", ages), ("counts", counts), *plain.items()]
    size = max(len(column) for _, column in columns)
    if any(len(column) not in (1, size) for _, column in columns):
        lengths = ", ".join(f"{name} has {len(column)}" for name, column in columns)
        raise ValueError(f"Give each of these one value, or one for each age: {lengths}.")
    ages, counts, *values = (np.broadcast_to(column, size) for _, column in columns)
    x = _terms(system, dict(zip(plain, values, strict=True)), size)
    states = np.broadcast_to(states, (len(states), size))
    return Fleet(ages, counts, np.vstack([x, states]).T).merged()


def _terms(system: System, columns: Mapping[str, np.ndarray], count: int) -> np.ndarray:
    """Return the values of the q covariate terms, such as ``log(volts)``, as (q, count)."""
    x = np.array(covariate_values(system, columns), float).reshape(-1, count)
    if not np.isfinite(x).all():
        raise ValueError(f"The covariates {', '.join(columns)} must be finite.")
    return x


def _flat(name: str, given: ArrayLike) -> np.ndarray:
    refuse_durations(given)
    values = np.atleast_1d(np.asarray(given))
    if not values.size:
        raise ValueError(f"{name} is empty. Give at least one value.")
    if values.ndim > 1 or pd.isna(values).any():
        raise ValueError(f"{name} must be a number or a flat list of them, with no NaN.")
    return values.astype(float) if values.dtype.kind in "iuf" else values


def _numbers(name: str, given: ArrayLike, data: Data) -> np.ndarray:
    return _flat(name, given if name in ("p", "counts") else as_times(given, data)).astype(float)


def _ages(name: str, values: np.ndarray) -> np.ndarray:
    if (bad := (values < 0) | np.isinf(values)).any():
        raise ValueError(f"{name} must be finite and not negative, but holds {values[bad][0]:g}.")
    return values


def _crossed(columns: list[np.ndarray]) -> list[np.ndarray]:
    """Expand lists into columns of one length: equal lengths are zipped, and others form a grid."""
    lengths = list(dict.fromkeys(map(len, columns)))
    places = np.indices(lengths).reshape(len(lengths), -1)
    return [column[places[lengths.index(len(column))]] for column in columns]
