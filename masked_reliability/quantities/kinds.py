"""The kinds of quantity that a lifetime model gives, each with its formula and its link."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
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
from masked_reliability.quantities.links import (
    COMPLEMENTARY_LOG_LOG,
    LOG,
    LOG_LOG,
    LOGIT,
    Link,
)

Formula = Callable[[Components, Array, Array], Array]
"""From the components, a time or fraction, and the age reached, to values on the link scale."""


class Kind(NamedTuple):
    """One kind of quantity.

    Attributes
    ----------
    of_system, of_components
        The formulas, which give the values after ``link`` is applied. The second gives one for
        each component.
    link
        The map from the quantity's range onto the real line, such as the logarithm. For an age, it
        applies to the excess over the age that the unit has reached.
    takes_time
        Whether the formulas' second argument is a time, and so follows the unit of time.
    time_power
        The power of the unit of time in the quantity: 1 for an age, and -1 for a hazard.
    is_integral
        Whether it needs quadrature, which makes it dear.
    outputs
        The number of values that ``of_system`` gives, for a system of m components.
    """

    of_system: Formula
    of_components: Formula | None
    link: Link
    takes_time: bool = True
    time_power: int = 0
    is_integral: bool = False
    outputs: Callable[[int], int] = lambda m: 1


def _survival_link(log_cum: Array) -> Array:
    """Return -log H from the log cumulative hazard log H, with infinity where H is zero."""
    return jnp.where(log_cum < floor(log_cum) / 2, jnp.inf, -log_cum)


def _log_odds(logs: Array) -> Array:
    """Return the log odds of each of some exclusive outcomes, from their log probabilities."""
    others = log_sum(jnp.where(jnp.eye(len(logs), dtype=bool), floor(logs), logs[:, None]))
    return jnp.subtract(to_minus_infinity(logs), to_minus_infinity(others))


def _share_link(shares: Array) -> Array:
    """Return the log odds of each share, without the cancellation in 1 - share."""
    others = jnp.where(jnp.eye(len(shares), dtype=bool), 0, shares[None]).sum(1)
    return jnp.log(shares) - jnp.log(others)


def _cause_probability(components: Components, t: Array, given: Array) -> Array:
    return _share_link(expectations.cause_probability(components))


def _cause_probability_at(components: Components, t: Array, given: Array) -> Array:
    return _share_link(lifetime.cause_probability_at(components, t))


def _importance(components: Components, t: Array, given: Array) -> Array:
    """Return Birnbaum's importance and the criticality of each component, (m, 2).

    The link is that of survival, because in a series Birnbaum's importance is the survival of the
    other components.
    """
    logs = lifetime.log_importance(components, t).T
    # Criticality is 1 in a parallel system, but is found as a difference of logarithms.
    certain = logs > -1e-12
    return jnp.where(certain, jnp.inf, -jnp.log(-to_minus_infinity(jnp.where(certain, -1, logs))))


def _incidence(components: Components, t: Array, given: Array) -> Array:
    """Return log(-log(1 - I_j)), where I_j is the cumulative incidence of cause j."""
    log_odds = _log_odds(expectations.log_fates(components, t, given))[:-1]
    plain = (log_odds < -36) | jnp.isposinf(log_odds)  # There the two links agree.
    return jnp.where(plain, log_odds, jnp.log(jnp.logaddexp(0, jnp.where(plain, 0, log_odds))))


def _outlives(components: Components, t: Array, given: Array) -> Array:
    """Return the log odds that life a exceeds life b, (m, m). Two infinite lives count as a tie."""
    logs = expectations.log_outlives(components)
    neither = 1 - jnp.exp(logs) - jnp.exp(logs.T)
    neither = jnp.where(neither > epsilon(logs) ** 0.5, neither, 0)
    return jnp.subtract(to_minus_infinity(logs), to_minus_infinity(log_plus(logs.T, neither)))


# A name that ends in "given" is for a unit that has reached an age. "fates" are the probabilities
# of failing by each cause and of surviving, and "if smooth" is a quicker rule that may give NaN.
KINDS = {
    "survival": Kind(
        lambda parts, t, _: _survival_link(lifetime.log_cumulative_hazard(parts, t)),
        lambda parts, t, _: _survival_link(lifetime.log_cumulative_hazard(parts, t, each=True)),
        LOG_LOG,
    ),
    "survival given": Kind(
        lambda *point: _survival_link(lifetime.log_cumulative_hazard(*point)),
        lambda parts, t, age: _survival_link(lifetime.log_cumulative_hazard(parts, t, age, True)),
        LOG_LOG,
    ),
    "quantile": Kind(
        lambda parts, p, _: jnp.log(lifetime.quantile(parts, p)),
        lambda parts, p, _: jnp.log(lifetime.quantile(parts, p, each=True)),
        LOG,
        takes_time=False,
        time_power=1,
    ),
    "quantile given": Kind(
        lambda parts, p, age: jnp.log(lifetime.quantile(parts, p, age) - age),
        lambda parts, p, age: jnp.log(lifetime.quantile(parts, p, age, each=True) - age),
        LOG,
        takes_time=False,
        time_power=1,
    ),
    "hazard": Kind(
        lambda parts, t, _: jnp.log(lifetime.hazard(parts, t)),
        lambda parts, t, _: jnp.log(lifetime.hazard(parts, t, each=True)),
        LOG,
        time_power=-1,
    ),
    "mean": Kind(
        lambda parts, *_: expectations.log_mean(parts),
        lambda parts, *_: expectations.log_mean(parts, each=True),
        LOG,
        time_power=1,
        is_integral=True,
    ),
    "mean given": Kind(
        lambda parts, _, age: expectations.log_mean_wait(parts, age),
        lambda parts, _, age: expectations.log_mean_wait(parts, age, each=True),
        LOG,
        time_power=1,
        is_integral=True,
    ),
    "mean at": Kind(  # The restricted mean, of a life that is cut off at the time given.
        lambda parts, until, age: expectations.log_mean_wait(parts, age, until),
        lambda parts, until, age: expectations.log_mean_wait(parts, age, until, each=True),
        LOG,
        time_power=1,
        is_integral=True,
    ),
    "cause_probability": Kind(
        _cause_probability, _cause_probability, LOGIT, is_integral=True, outputs=lambda m: m
    ),
    "cause_probability at": Kind(
        _cause_probability_at, _cause_probability_at, LOGIT, outputs=lambda m: m
    ),
    "outlives": Kind(_outlives, _outlives, LOGIT, is_integral=True, outputs=lambda m: m * m),
    "importance": Kind(_importance, None, LOG_LOG, outputs=lambda m: 2 * m),
    # With this link, the system's limits are those of its survival.
    "incidence": Kind(
        lambda *point: jnp.asarray(to_minus_infinity(lifetime.log_cumulative_hazard(*point))),
        _incidence,
        COMPLEMENTARY_LOG_LOG,
        is_integral=True,
    ),
    "fates": Kind(expectations.log_fates, None, LOG, is_integral=True, outputs=lambda m: m + 1),
    "fates if smooth": Kind(expectations.log_fates_if_smooth, None, LOG, outputs=lambda m: m + 1),
}


def kind_name(name: str, has_point: bool, has_age: bool) -> str:
    """Return the key in `KINDS` for the `Fit` method of this name, given which arguments it got."""
    for key, applies in ((f"{name} at", has_point), (f"{name} given", has_age)):
        if applies and key in KINDS:
            return key
    return name
