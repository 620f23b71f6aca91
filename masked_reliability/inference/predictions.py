"""What a fit says about lives, with limits."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from numbers import Integral
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array

from masked_reliability.data.records import Data
from masked_reliability.data.validation import refuse_durations
from masked_reliability.inference.evidence import Evidence
from masked_reliability.inference.limits import interval
from masked_reliability.inference.quantities import Derived, Life
from masked_reliability.laws.registry import unknown
from masked_reliability.models.binding import covariate_values
from masked_reliability.runtime.compiler import float64
from masked_reliability.tables.cells.durations import as_times

Component = int | str | None
Covariates = Mapping[str, Any] | None
_COLUMNS = ["estimate", "lower", "upper"]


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

    ``component`` is a name or a 0-based position, and None is the system. ``level``, ``method``
    and further options are those of ``confint``. A model with covariates needs ``covariates=``.
    """

    @property
    @abstractmethod
    def components(self) -> tuple[str, ...]:
        """The components' names."""

    @property
    @abstractmethod
    def _evidence(self) -> Evidence:
        """What limits are computed from."""

    def survival(
        self,
        t: Any,
        component: Component = None,
        *,
        level: float = 0.95,
        method: str = "log-wald",
        covariates: Covariates = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Return the probability of surviving to each time; ``"log-wald"`` works in log H."""
        return self._predict("survival", ("t", t), component, covariates, level, method, options)

    def quantile(
        self,
        p: Any,
        component: Component = None,
        *,
        level: float = 0.95,
        method: str = "log-wald",
        covariates: Covariates = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Return the time by which each fraction has failed: ``p=0.1`` is the B10 life."""
        return self._predict("quantile", ("p", p), component, covariates, level, method, options)

    def hazard(
        self,
        t: Any,
        component: Component = None,
        *,
        level: float = 0.95,
        method: str = "log-wald",
        covariates: Covariates = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Return the hazard at each time."""
        return self._predict("hazard", ("t", t), component, covariates, level, method, options)

    def mean(
        self,
        component: Component = None,
        *,
        level: float = 0.95,
        method: str = "log-wald",
        covariates: Covariates = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Return the mean life."""
        return self._predict("mean", None, component, covariates, level, method, options)

    def cause_probability(
        self,
        t: Any = None,
        *,
        level: float = 0.95,
        method: str = "log-wald",
        covariates: Covariates = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Return each component's chance of being the cause: overall, or of a failure at ``t``."""
        kind, axis = ("share", None) if t is None else ("share at", ("t", t))
        return self._predict(kind, axis, None, covariates, level, method, options)

    def derive(
        self,
        fn: Callable[[Array], Any],
        *,
        level: float = 0.95,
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
        table = interval(evidence, quantity, level, method, **options)
        if positive and np.isnan(table[0]).any():
            raise ValueError("method='log-wald' needs a positive quantity. Use method='wald'.")
        return pd.DataFrame(table.T, columns=_COLUMNS)

    def _predict(
        self,
        kind: str,
        axis: tuple[str, Any] | None,
        component: Component,
        covariates: Covariates,
        level: float,
        method: str,
        options: dict[str, Any],
    ) -> pd.DataFrame:
        evidence = self._evidence
        system = evidence.procedure.system
        given = dict(zip(system.covariates, covariate_values(system, covariates), strict=True))
        keys = [*given.items(), *([axis] if axis else [])]
        columns = _grid(keys, evidence.data)
        if kind == "quantile" and ((columns[-1] < 0) | (columns[-1] > 1)).any():
            raise ValueError("p is a fraction from 0 to 1: the B10 life is p=0.1.")
        count = len(columns[0]) if columns else 1
        at, x = (
            columns[-1] if axis else np.zeros(count),
            np.reshape(columns[: len(given)], (-1, count)),
        )
        j = component_index(component, self.components)
        quantity = Life(system, evidence.found.coordinates, kind, j, at, x)
        table = interval(evidence, quantity, level, method, **options)

        labels, names = list(columns), [name for name, _ in keys]
        if kind.startswith("share"):
            labels = [*(np.repeat(c, system.m) for c in labels), np.tile(self.components, count)]
            names.append("component")
        index: pd.Index | None = None
        if len(labels) == 1:
            index = pd.Index(labels[0], name=names[0])
        elif labels:
            index = pd.MultiIndex.from_arrays(labels, names=names)
        return pd.DataFrame(table.T, index, _COLUMNS)


def _grid(keys: list[tuple[str, Any]], data: Data) -> list[np.ndarray]:
    """Return a column for each key. Lists of one length pair up, and those of others cross."""
    columns = []
    for name, given in keys:
        given = as_times(given, data) if name == "t" else given
        refuse_durations(given)
        columns.append(values := np.atleast_1d(np.asarray(given, float)))
        if values.ndim > 1 or not values.size or np.isnan(values).any():
            raise ValueError(f"{name} must be a number or a flat list of them, with no NaN.")
    lengths = list(dict.fromkeys(map(len, columns)))
    places = np.indices(lengths).reshape(len(lengths), -1) if lengths else []
    return [column[places[lengths.index(len(column))]] for column in columns]
