"""The kinds of quantity that a lifetime model gives, each with its formula and its link."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from masked_reliability.models.system import expectations, lifetime
from masked_reliability.models.system.components import Components
from masked_reliability.numerics.logspace import (
    epsilon,
    floor,
    log_plus,
    log_sum,
    to_minus_infinity,
)
from masked_reliability.quantities.links import COMPLEMENTARY_LOG_LOG, LOG, LOG_LOG, LOGIT, Link


class Point(NamedTuple):
    """The arguments of a quantity such as survival: at what time, given what age, and of whom."""

    at: Array  # a time or a fraction
    given: Array | None  # the age that the unit has reached, if any
    each: bool  # whether the quantity is wanted for each component, and not for the system
    whole_life: bool  # whether no time was named, as for the plain mean, so that ``at`` is unused

    @property
    def age(self) -> Array:
        """The age that the unit has reached, which is 0 for a new one."""
        return jnp.zeros_like(self.at) if self.given is None else self.given


class Kind(NamedTuple):
    """One kind of quantity.

    Attributes
    ----------
    formula
        It gives the values after ``link`` is applied.
    link
        The map from the quantity's range onto the real line, such as the logarithm.
    takes_time
        Whether `Point.at` is a time, and so follows the unit of time.
    time_power
        The power of the unit of time in the quantity: 1 for an age, and -1 for a hazard.
    is_integral
        Whether it needs quadrature even at a given time, which makes it dear.
    outputs
        The number of values that it has for a system of m components.
    """

    formula: Callable[[Components, Point], Array]
    link: Link
    takes_time: bool = True
    time_power: int = 0
    is_integral: bool = False
    outputs: Callable[[int], int] = lambda m: 1

    def link_given(self, age: np.ndarray | float | None) -> Link:
        """Return the link given survival to ``age``: a quantile or mean is taken as life - age."""
        return self.link.after(age) if self.time_power == 1 and age is not None else self.link


def check_point(kind: str, at: np.ndarray | float, age: np.ndarray | float) -> None:
    """Refuse fractions or times ``at`` at which a kind of quantity has no meaning for that age."""
    if kind == "quantile" and np.any((at < 0) | (at > 1)):
        raise ValueError("p is a fraction from 0 to 1: the B10 life is p=0.1.")
    if kind == "mean" and np.any(at <= age):
        raise ValueError("until is a whole age, so it must be later than 0 and than given.")


def _survival(components: Components, point: Point) -> Array:
    """Return survival on its link scale, -log(-log S), which is infinite where S = 1."""
    log_cum = lifetime.log_cumulative_hazard(components, point.at, point.given, point.each)
    return jnp.where(log_cum < floor(log_cum) / 2, jnp.inf, -log_cum)


def _quantile(components: Components, point: Point) -> Array:
    """Return log(t_p - age), where t_p is the life's quantile at the fraction p = ``point.at``."""
    return jnp.log(lifetime.quantile(components, point.at, point.given, point.each) - point.age)


def _mean(components: Components, point: Point) -> Array:
    """Return log(E min(T, ``point.at``) - age), or log(E T - age) for the unrestricted mean."""
    if point.whole_life and point.given is None:
        return expectations.log_mean(components, point.each)
    until = None if point.whole_life else point.at
    return expectations.log_mean_wait(components, point.age, until, point.each)


def _cause_probability(components: Components, point: Point) -> Array:
    """Return the log odds of each cause, without the cancellation in 1 - probability."""
    if point.whole_life:
        shares = expectations.cause_probability(components)
    else:
        shares = lifetime.cause_probability_at(components, point.at)
    others = jnp.where(jnp.eye(len(shares), dtype=bool), 0, shares[None]).sum(1)
    return jnp.log(shares) - jnp.log(others)


def _importance(components: Components, point: Point) -> Array:
    """Return Birnbaum's importance and the criticality of each component, (m, 2).

    The link is that of survival, because in a series Birnbaum's importance is the survival of the
    other components.
    """
    logs = lifetime.log_importance(components, point.at).T
    # Criticality is 1 in a parallel system, but is found as a difference of logarithms.
    certain = logs > -1e-12
    return jnp.where(certain, jnp.inf, -jnp.log(-to_minus_infinity(jnp.where(certain, -1, logs))))


def _incidence(components: Components, point: Point) -> Array:
    """Return log(-log(1 - I)) for the cumulative incidence I.

    For the system that is log H, so its limits are those of its survival.
    """
    if not point.each:
        log_cum = lifetime.log_cumulative_hazard(components, point.at, point.given)
        return jnp.asarray(to_minus_infinity(log_cum))
    logs = expectations.log_fates(components, point.at, point.age)
    others = log_sum(jnp.where(jnp.eye(len(logs), dtype=bool), floor(logs), logs[:, None]))
    log_odds = jnp.subtract(to_minus_infinity(logs), to_minus_infinity(others))[:-1]
    plain = (log_odds < -36) | jnp.isposinf(log_odds)  # There the two links agree.
    return jnp.where(plain, log_odds, jnp.log(jnp.logaddexp(0, jnp.where(plain, 0, log_odds))))


def _outlives(components: Components, point: Point) -> Array:
    """Return the log odds that life a exceeds life b, (m, m). Two infinite lives count as a tie."""
    logs = expectations.log_outlives(components)
    neither = 1 - jnp.exp(logs) - jnp.exp(logs.T)
    neither = jnp.where(neither > epsilon(logs) ** 0.5, neither, 0)
    return jnp.subtract(to_minus_infinity(logs), to_minus_infinity(log_plus(logs.T, neither)))


def _hazard(components: Components, point: Point) -> Array:
    return jnp.log(lifetime.hazard(components, point.at, point.each))


# "fates" are the probabilities of failing by each cause and of surviving. "fates if smooth" finds
# them by a quicker rule, which may give NaN.
KINDS = {
    "survival": Kind(_survival, LOG_LOG),
    "quantile": Kind(_quantile, LOG, takes_time=False, time_power=1),
    "hazard": Kind(_hazard, LOG, time_power=-1),
    "mean": Kind(_mean, LOG, time_power=1, is_integral=True),
    "cause_probability": Kind(_cause_probability, LOGIT, outputs=lambda m: m),
    "outlives": Kind(_outlives, LOGIT, outputs=lambda m: m * m),
    "importance": Kind(_importance, LOG_LOG, outputs=lambda m: 2 * m),
    "incidence": Kind(_incidence, COMPLEMENTARY_LOG_LOG, is_integral=True),
    "fates": Kind(
        lambda components, point: expectations.log_fates(components, point.at, point.age),
        LOG,
        is_integral=True,
        outputs=lambda m: m + 1,
    ),
    "fates if smooth": Kind(
        lambda components, point: expectations.log_fates_if_smooth(components, point.at, point.age),
        LOG,
        outputs=lambda m: m + 1,
    ),
}
