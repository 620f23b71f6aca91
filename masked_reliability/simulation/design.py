"""`Design`: how a life test is run and recorded, with each of its options declared once.

To add an option, give `Design` a field with an `Option`, use that field in `simulate.draw`, and
list the keyword in the public functions. Checks, grids and saved settings loop over `OPTIONS`.
"""

# The calls among the dataclass defaults make fields.
# ruff: noqa: RUF009

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jax.typing import ArrayLike

from masked_reliability.arrays import AnyArray
from masked_reliability.data.columns import COLUMNS, TRUNCATIONS
from masked_reliability.data.rows import LEFT, RIGHT
from masked_reliability.data.validation import (
    array_module,
    is_traced,
    refuse_durations,
    whole_number,
)
from masked_reliability.models.binding import covariate_values
from masked_reliability.models.model import Model, Theta, check_model, checked_theta, system_of
from masked_reliability.models.system.masking import Bernoulli, MaskingLaw
from masked_reliability.models.system.system import System
from masked_reliability.numerics.inversion import Interpolant
from masked_reliability.runtime.compiler import make_room
from masked_reliability.simulation.examination import refuse_misleading_sets
from masked_reliability.simulation.generators import Generator
from masked_reliability.simulation.like_data import Observed
from masked_reliability.simulation.lives import may_never_fail, tabulated_inverse
from masked_reliability.simulation.observe import checked_time, exact
from masked_reliability.simulation.scheme import Number, Scheme

Masking: TypeAlias = ArrayLike | Sequence[Sequence[float]] | None


class Option(NamedTuple):
    """How one keyword of a design, such as ``masking=``, is checked, swept over and saved."""

    name: str  # Its keyword, its column in a grid of designs, and its key in saved settings.
    # check(name, the user's value or None, system, n) returns the value that `Design` stores.
    check: Callable[[str, Any, System, int], object]
    ranks: tuple[int, ...] = ()  # The ndim that one value may have; () if a sweep cannot vary it.
    blank: Callable[[System], object] = lambda system: 0.0  # The label of its default in a grid.
    always_shown: bool = False  # Whether a grid has its column even when it is left out.
    saved: Callable[[Any], object] = lambda value: value  # Converts the value for saved settings.
    column: str = ""  # The column of `Data` that a sample has only with this option.


def checked_scheme(scheme: object) -> Scheme | None:
    """Return the value of ``observe=``, if it is a scheme or None."""
    if not isinstance(scheme, Scheme | None):
        raise TypeError(
            f"observe takes a scheme from mr.observe, such as right_censor(100), not {scheme!r}."
        )
    return scheme


def _scheme(name: str, scheme: object, system: System, n: int) -> Scheme:
    return checked_scheme(scheme) or exact()


def _masking(name: str, masking: Masking | MaskingLaw, system: System, n: int) -> AnyArray | None:
    """Return the chances of masking as a matrix, (m, m), or None if the model has its own law."""
    if isinstance(masking, MaskingLaw):
        raise TypeError(
            "A masking law is part of the model. Pass it to the constructor, as in "
            f"mr.series(..., masking=mr.masking.{masking!r}), and end theta with its chances."
        )
    if system.masking is not None:
        if masking is not None:
            raise ValueError(
                f"This model draws its candidate sets from its own law, {system.masking!r}. Leave "
                "out masking=, or simulate from a model without a law and pass this as fit_model=."
            )
        return None
    m, xp = system.m, array_module(masking)
    chances = xp.asarray(0 if masking is None else masking) * 1.0
    if chances.shape not in ((), (m, m)) or (
        xp is np and not ((chances >= 0) & (chances <= 1)).all()
    ):
        raise ValueError(
            f"{name} must be a probability, or a {m} × {m} matrix of them: {masking!r}."
        )
    return chances if chances.ndim else xp.where(np.eye(m, dtype=bool), 1, chances)


def _for_each_unit(name: str, values: object, system: System, n: int) -> AnyArray | None:
    if values is None:
        return None
    refuse_durations(values)
    xp = array_module(values)
    values = xp.asarray(values) * 1.0
    if values.shape not in ((), (n,)) or (xp is np and not np.isfinite(values).all()):
        raise ValueError(
            f"{name} needs one finite value, or {n} of them; it has shape {values.shape}."
        )
    return xp.broadcast_to(values, (n,))


def _truncation(name: str, values: Any, system: System, n: int) -> AnyArray | None:
    """Check ages of right truncation, of which an infinite or missing one means none."""
    if values is None or is_traced(values):
        return _for_each_unit(name, values, system, n)
    refuse_durations(values)
    ages = np.asarray(values, float)
    none = np.isnan(ages) | (ages == np.inf)
    checked = np.asarray(_for_each_unit(name, np.where(none, 1, ages), system, n))
    return None if none.all() else np.where(none, np.inf, checked)


def _covariates(
    name: str, given: Mapping[str, object] | None, system: System, n: int
) -> AnyArray | None:
    terms = zip(system.covariates, covariate_values(system, given), strict=True)
    columns = [_for_each_unit(f"Covariate {term!r}", values, system, n) for term, values in terms]
    return array_module(columns).stack(columns) if columns else None


def _chance(name: str, value: Any, system: System, n: int) -> Number | None:
    """Check a probability, and return None for one that is known to be 0."""
    if value is None or (is_traced(value) and not np.ndim(value)):
        return value
    if np.ndim(value) or np.asarray(value).dtype.kind not in "biuf" or not 0 <= value <= 1:
        raise ValueError(f"{name} must be one probability, from 0 to 1, not {value!r}.")
    return float(value) or None


def _spacing(name: str, value: Number | None, system: System, n: int) -> Number | None:
    """Check the time between inspections, which is 0 for components that are monitored."""
    if value is None:
        return None
    monitored = not (is_traced(value) or np.ndim(value)) and value == 0
    return 0.0 if monitored else checked_time(name, value, endless=True)


def _checksums(generator: Generator | None) -> object:
    return generator and generator.checksums


def _declared(option: Option) -> Any:
    return field(default=None, metadata={"option": option})


def _law_or_zero(system: System) -> object:
    return 0.0 if system.masking is None else repr(system.masking)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Design:
    """The true parameters and the options of a simulated test. Any number in it may be traced.

    An option that plays no part is None. `simulate` says what each one means.
    """

    theta: AnyArray  # (p,), or in `simulate` (n, p)
    scheme: Scheme = _declared(Option("observe", _scheme, (0,), lambda _: "exact()", True, repr))
    # (m, m): in row j, the chance that each component is a candidate when j was the cause.
    masking: AnyArray | None = _declared(Option("masking", _masking, (0, 2), _law_or_zero, True))
    x: AnyArray | None = _declared(Option("covariates", _covariates))  # (terms, n)
    entry: AnyArray | None = _declared(Option("entry", _for_each_unit, column="entry"))  # (n,)
    right_truncation: AnyArray | None = _declared(
        Option("right_truncation", _truncation, column="right_truncation")
    )
    diagnose: Number | None = _declared(Option("diagnose", _chance, (0,), column="diagnosis"))
    autopsy: Number | None = _declared(Option("autopsy", _chance, (0,), column="down"))
    inspect: Number | None = _declared(
        Option("inspect", _spacing, (0,), lambda _: np.nan, column="by")
    )
    # A study's own source of data, which replaces every other option.
    generate: Generator | None = _declared(
        Option("generate", lambda *_: None, (0,), lambda _: None, saved=_checksums)
    )
    # In a parametric bootstrap, the data's own masking and examinations replace those options.
    observed: Observed | None = None
    inverse: Interpolant | None = None  # See `tabulated`.

    @property
    def row_types(self) -> frozenset[int]:
        """The kinds of observation that a sample may hold: `EXACT`, `RIGHT` and so on."""
        return (self.generate or self.scheme).row_types

    @property
    def columns(self) -> frozenset[str]:
        """The names of the optional `Data` columns, such as ``entry``, that a sample will have.

        ``candidates`` is left out if every candidate set is known to hold every component.
        """
        if self.generate is not None:
            return self.generate.columns
        used = [option for key, option in _FIELDS.items() if getattr(self, key) is not None]
        columns = frozenset(option.column for option in used if option.column)
        full = isinstance(self.masking, np.ndarray) and (self.masking == 1).all()
        return columns if full else columns | {"candidates"}

    @property
    def has_states(self) -> bool:
        """Whether the records say which components had failed."""
        return bool(self.observed.states if self.observed else self.columns & {"down", "by"})

    @property
    def is_black_box(self) -> bool:
        """Whether the records say nothing of the components."""
        return not any(COLUMNS[name].components for name in self.columns)

    @property
    def known_scheme(self) -> Scheme | None:
        """The observation scheme, if a parametric bootstrap cannot infer it from a sample; or None.

        A sample shows its own right censoring, but neither a schedule of inspections nor a rule
        that stops the test at a failure.
        """
        hidden = LEFT in self.scheme.row_types or not self.scheme.independent
        return self.scheme if hidden else None

    @property
    def units_alike(self) -> bool:
        """Whether units with the same censored times give equal rows, apart from candidate sets.

        Such rows can share one evaluation of the likelihood.
        """
        own = self.x is not None or TRUNCATIONS.keys() & self.columns
        return not (own or self.has_states or self.generate)

    def windows(self, n: int) -> int:
        """Return a bound on the distinct time intervals that a sample's likelihood integrates over.

        Left- and interval-censored rows each give one, as do right-censored rows under right
        truncation.
        """
        distinct = min(self.scheme.groups or n, n) if self.units_alike else n
        is_cut = "right_truncation" in self.columns and RIGHT in self.row_types
        return distinct if is_cut or LEFT in self.row_types else 0

    def obstacles(self, system: System) -> dict[str, bool | AnyArray]:
        """Map each error message for a design that cannot be simulated to whether it applies."""
        u, states = self.right_truncation, self.observed and self.observed.states
        endless = self.generate is None and self.scheme.endless & (u is None or (u == np.inf).any())
        return {
            "The components' windows follow no one schedule, so they cannot be simulated: that "
            "needs exact times, or inspections at the multiples of one age and at the end of each "
            "record. Limits by method='bootstrap' resample the units as they are.": (
                states is not None and array_module(states).isnan(states.delta)
            ),
            f"Some units of this model never fail, so a test by {self.scheme!r} may never end. "
            "Stop it at a finite tau, as in right_censor(tau) or first_failures(r, tau=tau).": (
                endless & may_never_fail(system, self.theta)
            ),
        }

    def refuse_obstacles(self, system: System) -> None:
        """Raise `ValueError` if this design, which must not be traced, cannot be simulated."""
        for message, applies in self.obstacles(system).items():
            if applies:
                raise ValueError(message)

    def with_true_scheme(self, system: System) -> "Design":
        """Return the design with its scheme's unknowns, such as a censoring quantile, filled in."""
        return replace(self, scheme=self.scheme.for_test(system, self.theta, self.x, self.entry))

    def tabulated(self, system: System) -> "Design":
        """Return the design with an interpolant for quantile functions that have no closed form.

        That pays when many samples are drawn at one known theta. Call it within `on_host`.
        """
        theta = np.asarray(self.theta)
        inverse = tabulated_inverse(system, theta, self.x) if self.entry is None else None
        return replace(self, inverse=inverse)

    def settings(self) -> dict[str, object]:
        """Return the options by keyword, as a saved study or a checkpoint holds them."""
        return {option.name: option.saved(getattr(self, key)) for key, option in _FIELDS.items()}


_FIELDS: dict[str, Option] = {f.name: f.metadata["option"] for f in fields(Design) if f.metadata}
OPTIONS = {option.name: option for option in _FIELDS.values()}


def options_in(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Pick the design's options from a function's arguments, as in ``options_in(locals())``."""
    return {name: arguments[name] for name in OPTIONS if name in arguments}


def design_of(
    model: Model, theta: Theta, n: int, by_unit: bool = False, **options: object
) -> Design:
    """Check the options of a simulated life test of n units, and return them as a `Design`.

    Values that JAX is tracing go unchecked. ``by_unit`` allows a theta for each unit, (n, p).
    """
    check_model(model)
    make_room()
    system, n = system_of(model), whole_number("n", n)
    if unknown := options.keys() - OPTIONS.keys():
        raise TypeError(f"A design has no option {min(unknown)!r}. It takes {', '.join(OPTIONS)}.")
    if options.get("generate") is not None:
        return _generated(model, theta, n, options)
    checked: dict[str, Any] = {
        key: option.check(option.name, options.get(option.name), system, n)
        for key, option in _FIELDS.items()
    }
    design = Design(checked_theta(model, theta, rows=n if by_unit else None), **checked)
    design = design.with_true_scheme(system)
    _check_together(system, n, design)
    return design


def _generated(model: Model, theta: Theta, n: int, options: Mapping[str, object]) -> Design:
    """Return the design of a study whose data a user's function makes, refusing other options."""
    for name, value in options.items():
        unused = value is None or (name in ("diagnose", "autopsy") and np.all(value == 0))
        if name != "generate" and not unused:
            raise ValueError(
                f"generate= makes all of the data, so {name}= would have no effect. Leave it out, "
                "or pass it to mr.simulate inside the function."
            )
    generator = Generator.of(options["generate"], model, n)
    return Design(checked_theta(model, theta), exact(), generate=generator)


def _check_together(system: System, n: int, design: Design) -> None:
    """Refuse options that do not suit each other or the system."""
    scheme, entry = design.scheme, design.entry
    scheme.check(n, entry is not None and (is_traced(entry) or bool(entry.any())))
    known = entry is not None and not is_traced((entry, scheme))
    if entry is not None and known and (entry.min() < 0 or entry.max() >= min(scheme.ends)):
        raise ValueError("entry must be at least 0 and before the scheme's tau, which is an age.")
    u = design.right_truncation
    if u is not None and not is_traced((u, entry)) and (u <= (0 if entry is None else entry)).any():
        raise ValueError("right_truncation must be a positive age, and after the unit's entry.")
    if system.m == 1 and (design.has_states or design.diagnose is not None):
        raise ValueError(
            "diagnose=, autopsy= and inspect= look at components, and a single law has none. To "
            "inspect whole units, pass observe=mr.observe.periodic(delta, tau)."
        )
    if system.is_mixture and design.has_states:
        raise ValueError(
            "Each unit of a mixture is one component alone, so it has no states to record. Leave "
            "out autopsy= and inspect=; diagnose= can reveal a unit's kind."
        )
    table = system.masking.constants if isinstance(system.masking, Bernoulli) else design.masking
    if design.diagnose is not None and table is not None and not is_traced(table):
        refuse_misleading_sets(table)
