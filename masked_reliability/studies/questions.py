"""What a study asks of every replication besides its estimates: quantities and intervals."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from masked_reliability.data.validation import whole_number
from masked_reliability.fitting.search import Procedure
from masked_reliability.inference.intervals.methods import METHODS, check_method
from masked_reliability.inference.intervals.records import critical_value
from masked_reliability.quantities.records import Quantity

Target: TypeAlias = Quantity | Callable[[Array], ArrayLike]
Quantities: TypeAlias = Mapping[str, Target] | Sequence[Target] | Target | None


@dataclass(frozen=True, eq=False)
class Questions:
    """The quantities of a study, and the confidence intervals that it judges.

    Attributes
    ----------
    quantities
        By label. In a finished `Study`, None stands for a user's function of theta.
    intervals
        The methods that its tables show.
    computed
        The methods whose limits each replication works out and keeps. Wald limits need not be
        among them, since the standard errors give those at any level.
    level, side, resamples
        The confidence level, the side and the number of bootstrap resamples of those limits.
    """

    quantities: Mapping[str, Target | None]
    intervals: tuple[str, ...] = ("wald",)
    computed: tuple[str, ...] = ()
    level: float = 0.95
    side: str = "both"
    resamples: int | None = None

    def record(self, p: int) -> np.dtype:
        """Return the layout of one replication's results, for a model of p parameters.

        All fields are floats, so that an array of records is also a matrix with a row for each
        replication. Checkpoints hold those rows, so the order of the fields is fixed.
        """
        q, methods = len(self.quantities), len(self.computed)
        shapes = {
            "theta": (p,),
            "se": (p,),
            "loglik": (),
            "status": (),  # a position in `STATUSES`
            "quantity": (q,),
            "quantity_se": (q,),
            "linked": (q,),  # the quantities on the scale of their log-Wald limits
            "linked_se": (q,),
            "lower": (methods, p + q),
            "upper": (methods, p + q),
            "cautioned": (methods,),  # 1 where a `Fit` would have warned about these limits
        }
        return np.dtype([(name, float, shape) for name, shape in shapes.items()])


def questions_of(procedure: Procedure, given: Mapping[str, Any]) -> Questions:
    """Check the quantities and interval options among the ``given`` arguments of `monte_carlo`.

    An interval method that does not suit the estimator stays in the tables, with NaN limits.
    """
    critical_value(given["level"], given["side"])
    resamples = whole_number("resamples", given["resamples"])
    listed = tuple(dict.fromkeys(map(str, _as_list(given["intervals"]))))
    has_prior = procedure.criterion.penalty is not None
    wanted = dict.fromkeys(listed + ("credible", "hpd") * has_prior)
    computed = tuple(method for method in wanted if _suits(method, procedure))
    resampled = any("reps" in METHODS[method].options for method in computed)
    return Questions(
        _labelled(given["quantities"], [p.name for p in procedure.system.layout.parameters]),
        listed or ("credible" if has_prior else "wald",),
        computed,
        float(given["level"]),
        given["side"],
        resamples if resampled else None,
    )


def _suits(method: str, procedure: Procedure) -> bool:
    """Say whether there is an interval method of this name that applies to the estimator."""
    try:
        check_method(method, procedure)
    except ValueError:
        return False
    return True


def _as_list(given: object) -> list[Any]:
    """Return the values of an option that takes one, several or None."""
    return list(given) if isinstance(given, list | tuple) else [] if given is None else [given]


def _labelled(given: Quantities, parameters: list[str]) -> dict[str, Target]:
    """Return quantities by label. Those that come without one take their own names."""
    if isinstance(given, Mapping):
        pairs = list(given.items())
    else:
        pairs = [(getattr(target, "__name__", repr(target)), target) for target in _as_list(given)]
    taken = list(parameters)
    for label, target in pairs:
        if not (isinstance(target, Quantity) or callable(target)):
            raise TypeError(
                "quantities maps labels to quantities or to JAX functions of theta, as in "
                f"{{'B10': mr.quantity.quantile(0.1)}}, not to {target!r}."
            )
        if not isinstance(label, str) or label in taken:
            raise ValueError(
                f"The label {label!r} in quantities must be a string that no parameter or other "
                "quantity has. Pass a mapping with labels of your own."
            )
        taken.append(label)
    return dict(pairs)
