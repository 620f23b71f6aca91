"""What a fit says about lives, with limits."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from numbers import Integral
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array

from masked_reliability.data.records import Data
from masked_reliability.data.rows import RIGHT
from masked_reliability.data.validation import refuse_durations
from masked_reliability.inference.fitted import Fitted
from masked_reliability.inference.forecast import Fleet, forecast
from masked_reliability.inference.intervals.methods import interval
from masked_reliability.inference.intervals.plateau import with_plateau
from masked_reliability.inference.known_states import own_windows
from masked_reliability.inference.lives import Life
from masked_reliability.inference.quantities import Derived
from masked_reliability.io.tables.cells.durations import as_times
from masked_reliability.models.binding import covariate_values, plain_values
from masked_reliability.models.system.system import System
from masked_reliability.runtime.compiler import float64
from masked_reliability.wording import FitWarning, unknown

Component = int | str | None
Covariates = Mapping[str, Any] | None
_COLUMNS = ["estimate", "lower", "upper"]
MEASURES = ("birnbaum", "criticality")


def component_index(component: Component, names: tuple[str, ...]) -> int | None:
    """Return a component's position, given that or its name. None is the system."""
    if component is None:
        return None
    if isinstance(component, str):
        if component not in names:
            raise ValueError(unknown("component", component, names))
        return names.index(component)
    if not isinstance(component, Integral) or not 0 <= component < len(names):
        raise ValueError(
            f"component is a position from 0 to {len(names) - 1} or a name "
            f"({', '.join(map(repr, names))}), not {component!r}."
        )
    return int(component)


class Predictions(ABC):
    """The methods of `Fit` that return frames of ``estimate``, ``lower`` and ``upper``.

    ``component`` is a name or a 0-based position, and None is the system. ``given`` is an age
    that the unit has reached; times are still whole ages. ``level``, ``side``, ``method`` and
    further options are those of ``confint``. A model with covariates needs ``covariates=``.
    """

    @property
    @abstractmethod
    def components(self) -> tuple[str, ...]:
        """The components' names."""

    @property
    @abstractmethod
    def _evidence(self) -> Fitted:
        """What limits are computed from."""

    def survival(
        self,
        t: Any,
        component: Component = None,
        *,
        given: Any = None,
        level: float = 0.95,
        side: str = "both",
        method: str = "log-wald",
        covariates: Covariates = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Return the probability of surviving to each time; ``"log-wald"`` works in log H."""
        options |= {"level": level, "side": side, "method": method}
        return self._predict("survival", {"t": t}, component, given, covariates, **options)

    def quantile(
        self,
        p: Any,
        component: Component = None,
        *,
        given: Any = None,
        level: float = 0.95,
        side: str = "both",
        method: str = "log-wald",
        covariates: Covariates = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Return the age by which each fraction has failed: ``p=0.1`` is the B10 life."""
        options |= {"level": level, "side": side, "method": method}
        return self._predict("quantile", {"p": p}, component, given, covariates, **options)

    def hazard(
        self,
        t: Any,
        component: Component = None,
        *,
        level: float = 0.95,
        side: str = "both",
        method: str = "log-wald",
        covariates: Covariates = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Return the hazard at each time."""
        options |= {"level": level, "side": side, "method": method}
        return self._predict("hazard", {"t": t}, component, None, covariates, **options)

    def mean(
        self,
        component: Component = None,
        *,
        given: Any = None,
        level: float = 0.95,
        side: str = "both",
        method: str = "log-wald",
        covariates: Covariates = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Return the mean age at failure."""
        options |= {"level": level, "side": side, "method": method}
        return self._predict("mean", {}, component, given, covariates, **options)

    def incidence(
        self,
        t: Any,
        component: Component = None,
        *,
        given: Any = None,
        level: float = 0.95,
        side: str = "both",
        method: str = "log-wald",
        covariates: Covariates = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Return the chance that the system has failed by each time, with that component as cause.

        It is ∫ w_j, in which the other causes compete. ``"log-wald"`` works in log(-log(1 - ·)).
        """
        options |= {"level": level, "side": side, "method": method}
        return self._predict("incidence", {"t": t}, component, given, covariates, **options)

    def importance(
        self,
        t: Any,
        *,
        level: float = 0.95,
        side: str = "both",
        method: str = "log-wald",
        covariates: Covariates = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Return how much the system hangs on each component at ``t``.

        ``birnbaum`` is the chance that the component is critical. ``criticality`` is that times
        F_j(t) / F(t): the chance, in a system found failed, that mending this one part restores it.
        Their limits are in columns that end in ``_lower`` and ``_upper``. The index is the
        component, after any argument that is a list.
        """
        options |= {"level": level, "side": side, "method": method}
        table = self._predict("importance", {"t": t}, None, None, covariates, **options)
        values = [*plain_values(self._evidence.procedure.system, covariates).values(), t]
        return table.droplevel([i for i, value in enumerate(values) if not np.ndim(value)])

    def forecast(
        self,
        horizon: Any,
        *,
        ages: Any = None,
        counts: Any = None,
        level: float = 0.95,
        side: str = "both",
        method: str = "log-wald",
        covariates: Covariates = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Return the failures within ``horizon`` more time among the units now in service.

        ``expected`` is Σ count · [I_j(age + horizon) − I_j(age)] / S(age): no unit is replaced.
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
        evidence, rows = self._evidence, [*self.components, "system"]
        horizons = _numbers("horizon", horizon, evidence.data)
        if (horizons < 0).any():
            raise ValueError("horizon is how much more time passes, and cannot be negative.")
        fleet = _fleet(evidence, ages, counts, covariates)
        tables = [forecast(evidence, fleet, h, level, method, side, **options) for h in horizons]
        index = pd.MultiIndex.from_product([horizons, rows], names=["horizon", "component"])
        table = pd.DataFrame(np.hstack(tables).T, index, ["expected", "lower", "upper"])
        return table if np.ndim(horizon) else table.droplevel(0)

    def cause_probability(
        self,
        t: Any = None,
        *,
        level: float = 0.95,
        side: str = "both",
        method: str = "log-wald",
        covariates: Covariates = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Return each component's chance of being the cause: overall, or of a failure at ``t``."""
        kind, axis = ("share", {}) if t is None else ("share at", {"t": t})
        options |= {"level": level, "side": side, "method": method}
        return self._predict(kind, axis, None, None, covariates, **options)

    def derive(
        self,
        fn: Callable[[Array], Any],
        *,
        level: float = 0.95,
        side: str = "both",
        method: str = "wald",
        **options: Any,
    ) -> pd.DataFrame:
        """Return any JAX function of theta, a row for each value.

        Its range is not known, so the default is the plain delta method. ``"log-wald"`` suits a
        positive quantity, and the other methods respect any range.
        """
        evidence = self._evidence
        try:
            with float64():
                jax.eval_shape(fn, evidence.found.theta)
        except TypeError as error:
            raise TypeError(
                "derive needs a function of the array theta, written with jax.numpy. "
                f"({str(error).splitlines()[0]})"
            ) from error
        positive = method == "log-wald"
        quantity = Derived(evidence.procedure.system, evidence.found.coordinates, fn, positive)
        table = interval(evidence, quantity, level, method, side, **options)
        if positive and np.isnan(table[0]).any():
            raise ValueError("method='log-wald' needs a positive quantity. Use method='wald'.")
        return pd.DataFrame(table.T, columns=_COLUMNS)

    def _predict(
        self,
        kind: str,
        axis: Mapping[str, Any],
        component: Component,
        given: Any,
        covariates: Covariates,
        **asked: Any,
    ) -> pd.DataFrame:
        evidence = self._evidence
        system = evidence.procedure.system
        keys = [*plain_values(system, covariates).items()]
        stated = len(keys)
        keys += [("given", 0 if given is None else given), *axis.items()]
        columns = _crossed([
            *(_flat(name, values) for name, values in keys[:stated]),
            *(_numbers(name, values, evidence.data) for name, values in keys[stated:]),
        ])  # fmt: skip
        names, ages, at = [name for name, _ in keys], _ages("given", columns[stated]), columns[-1]
        if kind == "quantile" and ((at < 0) | (at > 1)).any():
            raise ValueError("p is a fraction from 0 to 1: the B10 life is p=0.1.")
        if "t" in axis and given is not None and (at < ages).all():
            advice = "t is before given=. It is the whole age: for 20 more, pass t=given + 20."
            warnings.warn(advice, FitWarning, stacklevel=3)
        x = _terms(system, dict(zip(names[:stated], columns, strict=False)), len(at))
        j = component_index(component, self.components)

        def ask(kind: str, rows: np.ndarray, at: np.ndarray) -> np.ndarray:
            kind += " given" * (given is not None and kind != "incidence")
            quantity = Life(system, evidence.found.coordinates, kind, j, at, ages[rows], x[:, rows])
            return interval(evidence, quantity, **asked)

        table = ask(kind, np.arange(len(at)), at)
        limited = any(family.base for family in system.groups)
        if kind == "quantile" and limited and not asked["method"].endswith("bootstrap"):
            table = with_plateau(table, at, ask)

        if not np.ndim(given):
            del names[stated], columns[stated]
        if kind in ("share", "share at", "importance"):
            columns = [
                *(np.repeat(c, system.m) for c in columns),
                np.tile(self.components, len(at)),
            ]
            names.append("component")
        if kind == "importance":
            # Beside a component that has dropped out, a value of 1 is rounding and not certainty.
            table[1:, (table[0] == 1) & evidence.found.dropped.any()] = np.nan
            measures = [f"{name}{end}" for name in MEASURES for end in ("", "_lower", "_upper")]
            return pd.DataFrame(table.T.reshape(-1, 6), _index(names, columns), measures)
        return pd.DataFrame(table.T, _index(names, columns), _COLUMNS)


def _fleet(evidence: Fitted, ages: Any, counts: Any, covariates: Covariates) -> Fleet:
    """Return the units that a forecast is for."""
    system, data = evidence.procedure.system, evidence.data
    states = np.empty((0, 1))
    if ages is None:
        running = (data.omega == RIGHT) & (data.count > 0)
        if counts is not None:
            raise ValueError("counts= says how many units have each of ages=. Give both.")
        if not running.any():
            raise ValueError(
                "No unit in the data is still running. Give the ages of those in service as ages=, "
                "and how many have each as counts=."
            )
        ages, counts = data.t[running], data.count[running]
        states = own_windows(system, data[running])
        if covariates is None:
            own = [data.covariates[name][running] for name in system.covariates]
            return Fleet(ages, counts, np.vstack([*own, states])).merged()
    if not np.size(ages) and (counts is None or np.size(counts) <= 1):
        return Fleet(np.empty(0), np.empty(0), np.empty((len(system.covariates), 0)))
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
    return Fleet(
        ages, counts, np.vstack([x, np.broadcast_to(states, (len(states), size))])
    ).merged()


def _terms(system: System, columns: Mapping[str, np.ndarray], count: int) -> np.ndarray:
    """Return the model's covariates at each of ``count`` points, (q, count)."""
    x = np.array(covariate_values(system, columns), float).reshape(-1, count)
    if not np.isfinite(x).all():
        raise ValueError(f"The covariates {', '.join(columns)} must be finite.")
    return x


def _flat(name: str, given: Any) -> np.ndarray:
    refuse_durations(given)
    values = np.atleast_1d(np.asarray(given))
    if not values.size:
        raise ValueError(f"{name} is empty. Give at least one value.")
    if values.ndim > 1 or pd.isna(values).any():
        raise ValueError(f"{name} must be a number or a flat list of them, with no NaN.")
    return values.astype(float) if values.dtype.kind in "iuf" else values


def _numbers(name: str, given: Any, data: Data) -> np.ndarray:
    return _flat(name, given if name in ("p", "counts") else as_times(given, data)).astype(float)


def _ages(name: str, values: np.ndarray) -> np.ndarray:
    if (bad := (values < 0) | np.isinf(values)).any():
        raise ValueError(f"{name} must be finite and not negative, but holds {values[bad][0]:g}.")
    return values


def _crossed(columns: list[np.ndarray]) -> list[np.ndarray]:
    """Return columns of one length. Lists of equal length pair up, and those of others cross."""
    lengths = list(dict.fromkeys(map(len, columns)))
    places = np.indices(lengths).reshape(len(lengths), -1)
    return [column[places[lengths.index(len(column))]] for column in columns]


def _index(names: list[str], labels: list[np.ndarray]) -> pd.Index | None:
    if len(labels) == 1:
        return pd.Index(labels[0], name=names[0])
    return pd.MultiIndex.from_arrays(labels, names=names) if labels else None
