"""Bootstrap refits, by resampling units or by simulating from the fit."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from masked_reliability.data.records import Data, row_groups
from masked_reliability.data.rows import EXACT, LEFT, RIGHT
from masked_reliability.fitting.coordinates import Constraints
from masked_reliability.fitting.host import Replications, Sampler, sample_cost
from masked_reliability.fitting.search import Procedure
from masked_reliability.likelihood.loglik import in_blocks, loglik, rowwise
from masked_reliability.likelihood.packing import Packed, pack_groups, with_groups
from masked_reliability.models.system.components import Components
from masked_reliability.models.system.system import System
from masked_reliability.numerics.logspace import at_most
from masked_reliability.numerics.random import replication_key, uniforms
from masked_reliability.runtime.compiler import on_host, own_jit
from masked_reliability.runtime.jobs import replicate
from masked_reliability.runtime.sums import stored
from masked_reliability.simulation.like_data import Diagnoses, States
from masked_reliability.simulation.sampling import (
    Scheme,
    Seen,
    draw_lives,
    may_never_fail,
    recorded,
    refuse_endless,
    tabulated_inverse,
)

_MAX_UNITS = 2_000_000


def _refits(
    procedure: Procedure,
    sampler: Sampler,
    inputs: Any,
    constraints: Constraints,
    reps: int,
    windows: int,
) -> np.ndarray:
    task = Replications(procedure, sampler, sample_cost(procedure.system, sampler.n, windows))
    return replicate(task, (inputs, constraints, constraints.init), reps, "Bootstrap")


@dataclass(frozen=True)
class _Resample:
    system: System
    n: int
    running_too: bool

    def __call__(self, inputs: tuple[Array, Data, Array | None], index: Array) -> Packed:
        key, (data, rows) = replication_key(inputs[0], index), inputs[1:]
        if rows is None:
            count = jax.random.multinomial(key, data.count.sum(), data.count / data.count.sum())
        else:
            drawn = uniforms(key, range(1), len(rows), data.t.dtype)[0][0] * len(rows)
            count = jnp.zeros_like(data.count).at[rows[drawn.astype(np.int32)]].add(1)
        return pack_groups(self.system, replace(data, count=count), self.running_too)


def _units(data: Data) -> np.ndarray | None:
    """Return each unit's row, unless there are too many units to list."""
    if np.any(data.count != np.round(data.count)):
        raise ValueError(
            "The bootstrap draws whole units, but some counts are fractions. Use method='profile'."
        )
    if data.count.sum() > max(_MAX_UNITS, len(data)):
        return None
    return np.repeat(np.arange(len(data), dtype=np.int32), data.count.astype(int))


def resampled(
    procedure: Procedure, data: Data, constraints: Constraints, key: Any, reps: int
) -> np.ndarray:
    """Refit resamples of the units, starting from ``constraints.init``."""
    rows = _units(data)
    if rows is not None and len(rows) > 100 * len(data):
        rows = None  # One binomial draw a row is then cheaper than one draw a unit.
    grouped, running_too = with_groups(procedure.system, data)
    sampler = _Resample(procedure.system, len(data), running_too)
    groups = row_groups(grouped)
    windows = (data.omega >= LEFT).any() * (groups.size if groups else len(data))
    return _refits(procedure, sampler, (key, grouped, rows), constraints, reps, int(windows))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _OwnCensoring(Scheme):
    """Censoring like the data's.

    A running unit keeps its time. A failed one draws a later time from the Kaplan–Meier estimate
    of the censoring law, whose survival at ``times`` is ``remaining``.
    """

    times: Any
    remaining: Any
    own: Any  # a running unit's time, or NaN
    reached: Any  # the censoring law's survival just before each unit's time

    @classmethod
    def of(cls, units: Data, endless: bool) -> "_OwnCensoring":
        """Unless ``endless``, no unit is watched beyond the data's latest time."""
        running = units.omega == RIGHT
        times, lost = np.unique(units.t[running], return_counts=True)
        at_risk = lost + len(units) - np.searchsorted(np.sort(units.t), times, "right")
        if units.entry is not None:
            at_risk -= len(units) - np.searchsorted(np.sort(units.entry), times, "left")
        # A floor keeps later steps apart after one that empties the risk set, as late entry can.
        remaining = np.cumsum(np.log(np.maximum(1 - lost / np.maximum(at_risk, lost), 1e-30)))
        reached = np.append(0, remaining)[np.searchsorted(times, units.t, "left")]
        times = np.append(times, np.inf if endless else units.t.max())
        return cls(times, remaining, np.where(running, units.t, np.nan), reached)

    def observe(self, t: Array, pick: Array) -> Seen:
        later = self.times[jnp.searchsorted(-self.remaining, -(self.reached + jnp.log(pick)))]
        tau = jnp.where(jnp.isnan(self.own), later, self.own)
        seen = at_most(t, tau)
        return Seen(seen, jnp.where(t > tau, RIGHT, EXACT), seen, jnp.full(len(t), -1))

    @property
    def row_types(self) -> frozenset[int]:
        return frozenset({EXACT, RIGHT})

    @property
    def groups(self) -> None:
        return None

    @property
    def ends(self) -> tuple[Any, ...]:
        return (self.times[-1],)


class _World(NamedTuple):
    key: Any
    theta: Any
    inverse: Any
    scheme: Scheme
    sets: Any  # (m, s) the candidate sets that were seen
    chances: Any  # (m, s) their cumulative chances, for each cause
    x: Any
    entry: Any
    diagnoses: Diagnoses | None
    states: States | None


@dataclass(frozen=True)
class _Simulate:
    system: System
    n: int

    def __call__(self, world: _World, index: Array) -> Packed:
        system, theta, key = self.system, world.theta, replication_key(world.key, index)
        fine, coarse = uniforms(key, range(system.m + 1), self.n, theta.dtype)
        components, each = Components.at(system, theta, world.x), world.states is not None
        lives = draw_lives(components, fine[:-1], fine[-1], world.entry, world.inverse, each)
        seen, cause, sets = world.scheme.observe(jnp.exp(lives.y), coarse[0]), lives.cause, None
        if law := system.masking:
            sets = law.draw(law.table(theta[system.chances]), cause, coarse[1:])
        elif world.sets is not None:
            # Adding the cause's number lays all the tables end to end, for one search.
            table = (world.chances + jnp.arange(system.m)[:, None]).ravel()
            drawn = jnp.searchsorted(table, jnp.argmax(cause, 0) + coarse[1])
            sets = world.sets[:, drawn % world.sets.shape[1]] | cause
        found: dict[str, Any] = {}
        if world.diagnoses or world.states:
            draws = uniforms(key, range(system.m + 1, system.m + 2), self.n, theta.dtype)
            if world.diagnoses:
                found |= world.diagnoses.draw(seen, cause, sets, draws[1][0])
            if world.states:
                seen = stored(seen)
                found |= world.states.draw(seen, lives, world.entry, draws[0][0])
        data = recorded(system, world.scheme, seen, sets, world.x, world.entry, True, **found)
        return pack_groups(system, data, running_too=True)


def simulated(
    procedure: Procedure,
    data: Data,
    constraints: Constraints,
    key: Any,
    reps: int,
    scheme: Scheme | None,
) -> tuple[np.ndarray, Callable[[], np.ndarray]]:
    """Refit data simulated at ``constraints.init``, in a test like the one that gave the data.

    Also return a function that gives each sample's score at those parameters.
    """
    system, rows = procedure.system, _units(data)
    if rows is None:
        raise ValueError(
            f"Over {_MAX_UNITS:,} units are too many to simulate. Use method='bootstrap'."
        )
    if not isinstance(scheme, Scheme | None):
        raise TypeError(f"observe takes a scheme from mr.observe, not {scheme!r}.")
    if scheme is None and (data.omega >= LEFT).any():
        raise ValueError(
            "The data do not say when each unit would have been inspected. Pass the schedule, "
            "as in observe=mr.observe.periodic(delta, tau), or use method='bootstrap'."
        )
    units, sets, chances = data[rows], None, None
    if scheme is not None:
        scheme.check(len(units), units.entry is not None and bool(units.entry.any()))
        refuse_endless(system, constraints.init, scheme)
    diagnoses, states = Diagnoses.of(units, system), States.of(units)
    if data.candidates is not None and system.masking is None:
        failed = data.omega != RIGHT
        sets, which = np.unique(data.candidates[failed], axis=0, return_inverse=True)
        blame = cause_shares(system, constraints.init, data)[failed] * data.count[failed, None]
        tallies = np.zeros(sets.shape)
        np.add.at(tallies, which.ravel(), blame + 1e-300)
        sets, chances = sets.T, (np.cumsum(tallies, 0) / tallies.sum(0)).T
    x = np.stack([units.covariates[c] for c in system.covariates]) if system.covariates else None
    inverse = tabulated_inverse(system, constraints.init, x, units.entry)
    scheme = scheme or _OwnCensoring.of(units, not may_never_fail(system, constraints.init))
    world = _World(
        key, constraints.init, inverse, scheme, sets, chances, x, units.entry, diagnoses, states
    )
    grouped = x is None and units.entry is None and states is None and scheme.groups
    windows = (LEFT in scheme.row_types) * (grouped or len(rows))
    sampler = _Simulate(system, len(rows))
    refits = _refits(procedure, sampler, world, constraints, reps, windows)
    return refits, lambda: np.asarray(_scores(sampler, world, np.arange(reps)))


@own_jit
def _scores(sampler: _Simulate, world: _World, indices: Array) -> Array:
    def score(index: Array) -> Array:
        rows = in_blocks(sampler.system, sampler(world, index))
        return jax.grad(loglik, 1)(sampler.system, world.theta, rows)

    return jax.lax.map(score, indices)


def cause_shares(system: System, theta: Any, data: Data) -> np.ndarray:
    """Return the probability that each component caused each row's failure, (n, m)."""
    with on_host():
        return scipy.special.softmax(
            np.asarray(rowwise(system, jnp.asarray(theta), data, True)[1]), axis=1
        )


def percentile_limits(
    draws: np.ndarray, estimates: np.ndarray, root: float, acceleration: np.ndarray | None
) -> np.ndarray:
    """Return limits, (2, k), from draws, (reps, k): BCa if an acceleration is given."""
    roots = np.array([[-root], [root]]) * np.ones_like(estimates)
    if acceleration is not None:
        below = ((draws < estimates).sum(0) + (draws == estimates).sum(0) / 2 + 0.5) / (
            len(draws) + 1
        )
        bias = scipy.special.ndtri(below)
        roots = bias + (bias + roots) / np.maximum(1 - acceleration * (bias + roots), 1e-9)
    limits = np.full(roots.shape, np.nan)
    for k, column in enumerate(draws.T):
        column = np.clip(column[~np.isnan(column)], -1e300, 1e300)
        if len(column):
            limits[:, k] = np.quantile(column, scipy.special.ndtr(roots[:, k]), method="weibull")
    return np.where(np.abs(limits) > 1e290, np.copysign(np.inf, limits), limits)
