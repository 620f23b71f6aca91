"""The record that describes a family of lifetime laws."""

import math
import pickle
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

from jax import Array

from masked_reliability.arrays import AnyArray
from masked_reliability.numerics.inversion import invert
from masked_reliability.numerics.transforms import Transform

Law = tuple[Array, Array]
"""log H and log(d log H / d log t) at some log times. Their sum is log(t h(t))."""

Params = tuple[AnyArray, ...]
"""An array for each of a family's parameters."""


@dataclass(frozen=True)
class Parameter:
    """One parameter of a family or a model.

    Attributes
    ----------
    lower, upper
        The ends of its domain.
    closed
        Whether it may equal ``lower``.
    least
        A lower bound that fits apply unless the caller sets another.
    timed
        Whether it changes with the unit of time.
    closed_above
        Whether it may be given the value ``upper``, which a search only tends to.
    wall
        For an unbounded parameter, the distance from 0, in units of `Family.step`, at which a
        search takes it to be diverging.
    """

    name: str
    lower: float = 0.0
    upper: float = math.inf
    closed: bool = False
    least: float = -math.inf
    timed: bool = False
    closed_above: bool = False
    wall: float = math.inf


ParameterList = tuple[Parameter, ...]


def transform_for(parameters: Sequence[Parameter], *, reach_closed: bool = False) -> Transform:
    """Return the transform, by logs and logits, between these parameters and the real line.

    With ``reach_closed``, a parameter that may equal its lower bound is transformed as if it had
    none, so that a search can reach that value. So too for its upper bound, if it may equal both.
    """
    lower = [-math.inf if reach_closed and p.closed else p.lower for p in parameters]
    spared = [reach_closed and p.closed and p.closed_above for p in parameters]
    return Transform(
        lower, [math.inf if s else p.upper for s, p in zip(spared, parameters, strict=True)]
    )


@dataclass(frozen=True, repr=False, eq=False)
class Family:
    """A lifetime law. Get one from `family`, or name a built-in one by its string.

    Every function works elementwise on ``y = log t`` and the parameters. A fit needs ``law`` and
    ``start``, and ``step`` if a parameter is unbounded or closed; the rest only help.
    ``start``, ``step``, ``stretch`` and ``amplify`` take NumPy arrays as well as JAX's.

    Attributes
    ----------
    law : ``(y, *params) -> Law``
        log H and log(d log H / d log t), where H is the cumulative hazard.
    start : ``(shape, scale, origin) -> params``
        Parameters that resemble a Weibull law. ``origin`` is a time before the first failure.
    step : ``(t, *params) -> sizes``
        The change in each unbounded or closed parameter that moves log H(t) by about 1.
    log_density : ``(y, *params) -> log(t f(t))``
        For a law whose density costs much less than its survival function.
    bulk_law : ``(y, *params) -> Law``
        For a law that is cheaper at many times together. Components lie on the first axis.
    inverse : ``(log_cumulative, *params) -> y``
        The log time at which log H reaches a given value.
    stretch : ``(log_factor, *params) -> params``
        The parameters of the law whose life is that factor longer.
    amplify : ``(log_factor, *params) -> params``
        The parameters of the law whose hazard is that factor higher.
    power_law
        Whether H is a power of t.
    analytic
        Whether log H is smooth at every log time, however extreme, with a monotone slope.
    unimodal
        Whether the likelihood of one such component has a single maximum.
    origin
        The index of the parameter before which nothing fails.
    breaks
        Times at which the hazard may jump.
    traced
        Whether it closes over a value that JAX is tracing.
    order
        The index of the parameter that orders interchangeable components.
    cost
        The work for one time, relative to a Weibull law. It sets how many rows go in a batch.
    base
        For a limited family, the law of the units that can fail. Starts come from that law.
    init
        Starting values that the user chose, which take the place of ``start``.
    is_custom
        Whether ``law`` is a `UserLaw`.
    recipe
        Unless the family is built in, the function that made it and then its arguments. Families
        are compared and pickled by these, so that two made alike share their compiled code.
    """

    name: str
    parameters: ParameterList
    law: Callable[..., Law]
    start: Callable[..., Params] | None = None
    step: Callable[..., Params] | None = None
    log_density: Callable[..., Array] | None = None
    bulk_law: Callable[..., Law] | None = None
    inverse: Callable[..., Array] | None = None
    stretch: Callable[..., Params] | None = None
    amplify: Callable[..., Params] | None = None
    power_law: bool = False
    analytic: bool = False
    unimodal: bool = False
    origin: int | None = None
    breaks: tuple[float, ...] = ()
    traced: bool = False
    order: int = 0
    cost: int = 1
    base: "Family | None" = None
    init: tuple[float, ...] = ()
    is_custom: bool = False
    recipe: tuple[object, ...] = ()

    @property
    def params(self) -> tuple[str, ...]:
        """The names of the parameters, in order."""
        return tuple(parameter.name for parameter in self.parameters)

    @property
    def knots(self) -> tuple[float, ...] | None:
        """The knots of a `spline`, as times. None until they are placed, and for other families."""
        return getattr((self.base or self).law, "knots", None)

    def log_time_at(self, log_cum: Array, *params: Array) -> Array:
        """Return the log time at which log H reaches ``log_cum``, by ``inverse`` or numerically."""
        if self.inverse is None:
            return invert(lambda y: self.law(y, *params), log_cum)
        return self.inverse(log_cum, *params)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Family) and (self.name, self.recipe) == (other.name, other.recipe)

    def __hash__(self) -> int:
        return hash(self.name)

    def __repr__(self) -> str:
        return f"Family({self.name}: {', '.join(self.params)})"

    def __reduce__(self) -> tuple[Callable[..., "Family"], tuple[str | bytes]]:
        return (_restored, (self._payload,)) if self.recipe else (_built_in, (self.name,))

    @cached_property
    def _payload(self) -> bytes:
        import cloudpickle

        # Plain pickle refuses the lambdas and closures in which hazards are usually written.
        payload: bytes = cloudpickle.dumps(self.recipe)
        _PICKLED.setdefault(payload, self)
        return payload


BUILT_IN: dict[str, Family] = {}
"""The families that pickles and saved files know by name alone. `built_in` fills it."""

# Functions compare by identity. Restoring each payload once keeps the copies of a family equal,
# so that a worker compiles a study once and not once for every chunk.
_PICKLED: dict[bytes, Family] = {}


def _built_in(name: str) -> Family:
    return BUILT_IN[name]


def _restored(payload: bytes) -> Family:
    if payload not in _PICKLED:
        make, *arguments = pickle.loads(payload)
        _PICKLED[payload] = make(*arguments)
        vars(_PICKLED[payload])["_payload"] = payload
    return _PICKLED[payload]
