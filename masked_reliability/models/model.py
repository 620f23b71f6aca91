"""The model that users hold: pure functions of theta, over families and a structure."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from masked_reliability.arrays import AnyArray
from masked_reliability.data.records import Data
from masked_reliability.data.validation import is_traced, numbered, refuse_durations
from masked_reliability.families.family import Family
from masked_reliability.likelihood.loglik import in_blocks, loglik, rowwise
from masked_reliability.likelihood.packing import pack
from masked_reliability.models import binding
from masked_reliability.models.binding import Covariates
from masked_reliability.models.system import expectations, lifetime
from masked_reliability.models.system.components import Components
from masked_reliability.models.system.system import System
from masked_reliability.models.terms import as_columns, resolve, written
from masked_reliability.runtime import meshes
from masked_reliability.runtime.compiler import own_jit

Age = ArrayLike | None
OnRows = Callable[[System, Array, Data], Array]
Theta = ArrayLike | Sequence[float] | Mapping[str, ArrayLike]

_component_hazard = partial(lifetime.hazard, each=True)
_component_survival = partial(lifetime.survival, each=True)

_MOST_INTEGRALS = 1024  # Evaluated at once, since each has about a thousand quadrature nodes.
_MOST_TIMES = 2**20  # The most points evaluated at once, for the other functions.


@dataclass(frozen=True, repr=False)
class Model:
    """Lifetime laws joined by a structure. Build one with `single`, `series` and their kin.

    A model is immutable, hashable and picklable. Its methods are pure ``jax.numpy`` functions, and
    work under ``jit``, ``vmap``, ``grad`` and ``hessian``. They share these arguments:

    ``theta``
        The parameters, in the order of `param_names` or as a mapping by name. An array of shape
        (n, p) gives each row of the data, or each time, parameters of its own. In general its
        leading axes broadcast with ``t``.
    ``data``
        A `Data` or a DataFrame.
    ``t``
        Ages, of any shape. An age is always counted from new, even with ``given``.
    ``given``
        An age that the unit is known to have reached. It broadcasts with ``t``.
    ``covariates``
        For a model that has them, a mapping from each name to values that broadcast with ``t``.

    Attributes
    ----------
    names : tuple of str or None
        The components' names, if the model was given any.

    Examples
    --------
    >>> import masked_reliability as mr
    >>> model = mr.series("exponential", m=2)
    >>> model.param_names
    ('rate_1', 'rate_2')
    >>> print(model.cause_probability([1.0, 3.0]).round(6))
    [0.25 0.75]
    """

    _system: System
    names: tuple[str, ...] | None = None

    @property
    def m(self) -> int:
        """The number of components."""
        return self._system.m

    @property
    def families(self) -> tuple[Family, ...]:
        """The family of each component."""
        return self._system.families

    @property
    def covariates(self) -> tuple[str, ...]:
        """The names of the covariates."""
        return self._system.covariates

    @property
    def param_names(self) -> tuple[str, ...]:
        """The names of the entries of theta."""
        return tuple(parameter.name for parameter in self._system.layout.parameters)

    def __repr__(self) -> str:
        system, structure = self._system, self._system.structure
        laws = [family.name for family in system.families]
        words = [repr(laws[0] if len(system.groups) == 1 else laws)]
        if self.m > 1 and len(system.groups) == 1:
            words.append(f"m={self.m}")
        options = {name: value for name, value in vars(structure).items() if name != "m"}
        options |= {"shared": system.shared, "names": self.names, "covariates": written(system)}
        options["effect"] = system.effect if system.covariates else None
        options |= {"masking": system.masking, "copula": system.copula}
        words += [f"{name}={value!r}" for name, value in options.items() if value]
        return f"{structure.name if self.m > 1 else 'single'}({', '.join(words)})"

    def loglik(self, theta: ArrayLike, data: object) -> Array:
        """Return the log-likelihood of ``data``, a `Data` or a DataFrame, in theta's precision.

        An exact failure adds log Σ w_j(t) over its candidates, a running unit log S(t), and a
        window log Σ ∫ w_j. A late entry subtracts log S(entry), a unit that is right-truncated at
        u subtracts log(S(entry) - S(u)), and each row counts ``count`` times.
        """
        return self._on_rows(_loglik, theta, data)

    def score(self, theta: ArrayLike, data: object) -> Array:
        """Return the gradient of `loglik` in theta, in theta's shape."""
        return self._on_rows(_score, theta, data)

    def hessian(self, theta: ArrayLike, data: object) -> Array:
        """Return the Hessian of `loglik` in theta: (p, p), or (n, p, p) if theta is (n, p)."""
        return self._on_rows(_hessian, theta, data)

    def pointwise_loglik(self, theta: ArrayLike, data: object) -> Array:
        """Return each row's term of `loglik`, count included, in input order.

        ``theta`` has shape (p,), or (n, p) to give each row parameters of its own.
        """
        return self._on_rows(_pointwise, theta, data)

    def hazard(self, theta: ArrayLike, t: ArrayLike, *, covariates: Covariates = None) -> Array:
        """Return the system's hazard h(t), in the shape of ``t``."""
        return self._evaluate(lifetime.hazard, theta, covariates, t)

    def cumulative_hazard(
        self, theta: ArrayLike, t: ArrayLike, *, covariates: Covariates = None
    ) -> Array:
        """Return the system's H(t) = -log S(t), in the shape of ``t``."""
        return self._evaluate(lifetime.cumulative_hazard, theta, covariates, t)

    def survival(
        self, theta: ArrayLike, t: ArrayLike, *, given: Age = None, covariates: Covariates = None
    ) -> Array:
        """Return the probability S(t) that the system works at ``t``, or S(t) / S(given)."""
        return self._evaluate(lifetime.survival, theta, covariates, t, given)

    def cdf(self, theta: ArrayLike, t: ArrayLike, *, covariates: Covariates = None) -> Array:
        """Return the probability 1 - S(t) that the system has failed by ``t``."""
        return self._evaluate(lifetime.cdf, theta, covariates, t)

    def density(self, theta: ArrayLike, t: ArrayLike, *, covariates: Covariates = None) -> Array:
        """Return the density h(t) S(t) of the system's life."""
        return self._evaluate(lifetime.density, theta, covariates, t)

    def quantile(
        self, theta: ArrayLike, p: ArrayLike, *, given: Age = None, covariates: Covariates = None
    ) -> Array:
        """Return the age by which a fraction ``p`` of systems has failed; NaN outside [0, 1]."""
        return self._evaluate(lifetime.quantile, theta, covariates, p, given)

    def mean(
        self,
        theta: ArrayLike,
        *,
        given: Age = None,
        until: Age = None,
        covariates: Covariates = None,
    ) -> Array:
        """Return the mean age at failure, which is infinite if the tail is too heavy.

        With ``until`` it is the restricted mean E min(T, until), in which a unit that outlives
        that age counts as failing there.
        """
        given = 0.0 if given is None and until is not None else given
        return self._evaluate(expectations.mean, theta, covariates, given, until)

    def incidence(
        self, theta: ArrayLike, t: ArrayLike, *, given: Age = None, covariates: Covariates = None
    ) -> Array:
        """Return the chance ∫ w_j of failing by each cause by ``t``, of shape ``t.shape + (m,)``.

        Examples
        --------
        >>> import masked_reliability as mr
        >>> print(mr.series("exponential", m=2).incidence([1.0, 3.0], 0.5, given=0.25).round(4))
        [0.158  0.4741]
        """
        given = 0.0 if given is None else given
        return self._evaluate(expectations.incidence, theta, covariates, t, given)

    def component_hazard(
        self, theta: ArrayLike, t: ArrayLike, *, covariates: Covariates = None
    ) -> Array:
        """Return each component's own hazard, of shape ``t.shape + (m,)``."""
        return self._evaluate(_component_hazard, theta, covariates, t)

    def component_survival(
        self, theta: ArrayLike, t: ArrayLike, *, covariates: Covariates = None
    ) -> Array:
        """Return each component's own survival, of shape ``t.shape + (m,)``."""
        return self._evaluate(_component_survival, theta, covariates, t)

    def cause_density(
        self, theta: ArrayLike, t: ArrayLike, *, covariates: Covariates = None
    ) -> Array:
        """Return the density w_j(t) of "j fails at t and ends the system", ``t.shape + (m,)``."""
        return self._evaluate(lifetime.cause_density, theta, covariates, t)

    def cause_probability(
        self, theta: ArrayLike, t: ArrayLike | None = None, *, covariates: Covariates = None
    ) -> Array:
        """Return the probability of each cause, given a failure at ``t`` or at any time."""
        function = expectations.cause_probability if t is None else lifetime.cause_probability_at
        return self._evaluate(function, theta, covariates, t)

    def outlives(
        self, theta: ArrayLike, a: int | str, b: int | str, *, covariates: Covariates = None
    ) -> Array:
        """Return P(T_a > T_b) for the lives of two components, given by name or position.

        Examples
        --------
        >>> import masked_reliability as mr
        >>> print(mr.series("exponential", m=2).outlives([1.0, 3.0], 0, 1).round(6))
        0.75
        """
        pair = binding.pair_index(a, b, self.names or numbered(self.m))
        return self._evaluate(expectations.outlives, theta, covariates)[..., pair]

    def constrain(self, z: ArrayLike) -> Array:
        """Map any real array of shape (..., p) to valid parameters.

        Positive parameters are exp(z), and ``kendall`` is logistic. Mixture weights are a softmax
        whose last logit is 0. A masking probability is a logistic share of what its cause's earlier
        ones leave.
        """
        return jnp.asarray(self._system.constrain(self._theta(z)))

    def unconstrain(self, theta: ArrayLike) -> Array:
        """Invert `constrain`."""
        return jnp.asarray(self._system.unconstrain(self._theta(theta)))

    def log_jacobian(self, z: ArrayLike) -> Array:
        """Return the log-Jacobian of `constrain`, of shape (...) for z of shape (..., p).

        Adding it to a log density of theta gives the log density of z, as a sampler needs.
        """
        return self._system.log_jacobian(self._theta(z))

    def _theta(self, theta: Theta) -> Array:
        theta = _real(_in_order(self.param_names, theta))
        if theta.shape[-1:] != (self._system.size,):
            raise ValueError(
                f"theta has shape {theta.shape}, but {self!r} takes {self._system.size} values: "
                f"{', '.join(self.param_names)}. Use jax.vmap for several sets of them."
            )
        return theta

    def _on_rows(self, function: OnRows, theta: Theta, source: object) -> Array:
        """Match data to the model and return ``function(system, theta, data)``, even if sharded."""
        size = None
        if self._system.covariates:
            shape = (len(theta.keys()),) if hasattr(theta, "keys") else _real(theta).shape
            size = shape[-1] if shape else None
        model, _, data = match_data(self, source, size)
        values = model._theta(theta)
        if values.shape[:-1] not in ((), (len(data),)):
            raise ValueError(
                f"theta has shape {values.shape}; pass ({values.shape[-1]},), or "
                f"({len(data)}, {values.shape[-1]}) for one set of parameters a row. Use jax.vmap "
                "for several sets that each apply to all the rows."
            )
        if not (is_traced(data) or meshes.is_spread(data)):
            return function(model._system, values, data)
        compiled = partial(_traced, model._system, function)
        like = data.t if function is _pointwise else None
        return meshes.with_inferred_layout(compiled, values, data, like=like)

    def _evaluate(
        self, function: Callable[..., Array], theta: Theta, covariates: Covariates, *points: Age
    ) -> Array:
        values = [_real(x) for x in binding.covariate_values(self._system, covariates)]
        arrays = [_real(point) for point in points if point is not None]
        return _evaluate(self._system, function, self._theta(theta), arrays, values)


class Matched(NamedTuple):
    """A model and a data set, with their components and covariates matched to each other."""

    model: Model  # with the levels that the table shows for its categorical covariates
    records: Data  # the table as the user knows it, with the columns from which the terms come
    data: Data  # as the likelihood takes it: the model's components and terms, in its order


def match_data(model: Model, source: object, size: int | None = None) -> Matched:
    """Match `Data` or a DataFrame to a model, and refuse rows that are impossible under it.

    Categorical levels that are declared but unused get coefficients only if that makes theta's
    length equal to ``size``.
    """
    check_model(model)
    system, records, data = binding.match(model._system, model.names, source, size)
    return Matched(model if system is model._system else Model(system, model.names), records, data)


def component_names(model: Model, data: Data) -> tuple[str, ...]:
    """Return the model's names for its components, or else the data's, or else numbers."""
    return model.names or (
        data.components if len(data.components) == model.m else numbered(model.m)
    )


def with_levels(model: Model, covariates: Covariates) -> Model:
    """Return the model, taking from ``covariates`` any categorical levels that it does not list."""
    check_model(model)
    system = resolve(model._system, as_columns(covariates) or {})
    return model if system is model._system else Model(system, model.names)


def system_of(model: Model) -> System:
    """Return a model's `System`: its families, structure and layout of parameters."""
    return model._system


def check_model(model: object, place: str = "it is the first argument") -> None:
    """Refuse anything but a model, with the call that makes one."""
    if not isinstance(model, Model):
        raise TypeError(
            f"Expected a model, not {type(model).__name__}. Build one with mr.single, mr.series "
            f"or mr.get_model; {place}."
        )


def checked_theta(
    model: Model, theta: Theta, what: str = "theta", rows: int | None = None
) -> AnyArray:
    """Return parameters as a float64 array, having checked them unless they are traced.

    Their shape is (p,), or (rows, p) if a number of ``rows`` is given.
    """
    names = model.param_names
    ordered = _in_order(names, theta)
    refuse_durations(ordered)
    values = _real(ordered) if is_traced(ordered) else np.array(ordered, float)
    known = isinstance(values, np.ndarray)
    if values.shape not in ((len(names),), (rows, len(names))) or (
        known and np.isnan(values).any()
    ):
        given = repr(ordered) if known and values.ndim < 2 else f"an array of shape {values.shape}"
        raise ValueError(
            f"{what} must be {len(names)} numbers ({', '.join(names)})"
            f"{f', or {rows} rows of them' if rows else ''}, not {given}."
        )
    if isinstance(values, np.ndarray):
        binding.check_domain(model._system, values, what)
    return values


@partial(own_jit, static=2)
def _traced(system: System, function: OnRows, theta: Array, data: Data) -> Array:
    return function(system, theta, data)


def _pointwise(system: System, theta: Array, data: Data) -> Array:
    return rowwise(system, theta, data, data.candidates is not None)[0]


def _derivative(order: int, system: System, theta: Array, data: Data) -> Array:
    """Return the log-likelihood's derivative of order 0, 1 or 2, for theta of (p,) or (n, p)."""
    if theta.ndim == 1:
        blocks = in_blocks(system, pack(system, data), is_traced(theta))
        return _OF_BLOCKS[order](system, theta, blocks)

    def total(theta: Array) -> Array:
        return _pointwise(system, theta, data).sum()

    def column(move: Array) -> Array:
        # Rows do not interact, so moving one parameter in every row gives a column of each Hessian.
        return jax.jvp(jax.grad(total), (theta,), (jnp.broadcast_to(move, theta.shape),))[1]

    if order == 2:
        return jax.vmap(column, out_axes=-1)(jnp.eye(system.size, dtype=theta.dtype))
    return jax.grad(total)(theta) if order == 1 else total(theta)


_OF_BLOCKS = loglik, own_jit(jax.grad(loglik, 1)), own_jit(jax.hessian(loglik, 1))
_loglik, _score, _hessian = (partial(_derivative, order) for order in range(3))


def _in_order(names: tuple[str, ...], theta: Theta) -> object:
    """Put parameters given by name, in a mapping or a labelled Series, in the model's order.

    Arrays give one set of parameters for each of their entries, on the last axis.
    """
    if not hasattr(theta, "keys") or not all(isinstance(key, str) for key in theta.keys()):  # noqa: SIM118
        return theta
    if set(theta.keys()) != set(names):
        raise ValueError(
            f"The parameters are {', '.join(names)}, but values were given for "
            f"{', '.join(theta.keys())}. Name each once, or pass a plain array in that order."
        )
    values = [cast(Mapping[str, ArrayLike], theta)[name] for name in names]
    if not any(np.ndim(value) for value in values):
        return values
    xp = jnp if is_traced(values) else np
    return xp.stack(xp.broadcast_arrays(*map(xp.asarray, values)), -1)


def _real(values: object) -> Array:
    refuse_durations(values)
    array = jnp.asarray(np.asarray(values) if hasattr(values, "to_numpy") else values)
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array * 1.0


@partial(own_jit, static=2)
def _evaluate(
    system: System,
    function: Callable[..., Array],
    theta: Array,
    points: list[Array],
    x: list[Array],
) -> Array:
    """Evaluate a function such as the survival, broadcasting times, covariates and theta.

    Any axis of components comes last in the result.
    """
    inputs, several = [*x, *points], theta.ndim > 1
    theta = theta.astype(dtype := jnp.result_type(theta, *inputs))
    try:
        shape = jnp.broadcast_shapes(theta.shape[:-1], *(a.shape for a in inputs))
    except ValueError:
        shapes = ", ".join(str(a.shape) for a in inputs)
        raise ValueError(
            f"The covariates and times have the shapes {shapes}, which do not broadcast with each "
            f"other and the leading axes of theta, {theta.shape[:-1]}. Give one value of each for "
            "every row, or add an axis, as in theta[:, None], to cross them."
        ) from None
    flat = [jnp.broadcast_to(a, shape).astype(dtype).ravel() for a in inputs]
    own = jnp.broadcast_to(theta, (*shape, system.size)).reshape(-1, system.size)

    def at(point: tuple[Array | None, list[Array]]) -> Array:
        params, columns = theta if point[0] is None else point[0], point[1]
        values = jnp.stack(columns[: len(x)]) if x else None
        return function(Components.at(system, params, values), *columns[len(x) :])

    # A copula's frailty multiplies the memory that each point needs.
    is_integral = function in expectations.INTEGRALS
    most = _MOST_INTEGRALS if is_integral else _MOST_TIMES
    most, each = max(most // system.frailties(states=False), 1), (own if several else None, flat)
    if not is_integral and not several and (len(own) <= most or not system.copula):
        result = at((None, flat)).T
    elif not shape:
        result = at((None, [column[0] for column in flat]))[None]
    elif len(own) > most:
        result = jax.lax.map(at, each, batch_size=most)
    else:
        result = jax.vmap(at)(each)
    return result.reshape(shape + result.shape[1:])
