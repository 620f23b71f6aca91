"""A caller's ``prior=``, ``draws=`` and Bayes estimator, checked with the other options."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from masked_reliability.bayes.priors import Between, Density, Prior, is_logged
from masked_reliability.data.validation import numbered, whole_number
from masked_reliability.fitting.coordinates import Constraints
from masked_reliability.fitting.criteria import LIKELIHOOD, Criterion
from masked_reliability.fitting.options import (
    Bounds,
    Estimator,
    Fixed,
    Init,
    constraints_of,
    procedure_of,
)
from masked_reliability.fitting.search import Procedure
from masked_reliability.fitting.user_criteria import digest_of
from masked_reliability.models.model import Model
from masked_reliability.quantities.records import Quantity
from masked_reliability.runtime.compiler import float64
from masked_reliability.solvers.methods import Method
from masked_reliability.wording import listed, unknown

BAYES_ESTIMATORS = {
    "posterior-median": "the posterior median",
    "posterior-mean": "the posterior mean",
    "map": "the posterior mode",
}
DRAWS = 4000  # by default


class HasLogProb(Protocol):
    """A distribution of one number, such as one of NumPyro's."""

    def log_prob(self, value: Array, /) -> Array:
        """Return the log density."""


GivenPrior = Mapping[str | Quantity, Between | HasLogProb] | Callable[[Array], Array] | None


def bayes_criterion(estimator: str, prior: Prior, draws: int) -> Criterion:
    """Return a Bayes estimator's criterion, which is minus the log posterior density."""
    return replace(
        LIKELIHOOD,
        name=estimator,
        description=BAYES_ESTIMATORS[estimator],
        penalty=prior,
        draws=0 if estimator == "map" else draws,
    )


def fit_options(
    model: Model,
    *,
    estimator: Estimator | None,
    method: Method | None,
    starts: int | None,
    init: Init,
    fixed: Fixed,
    bounds: Bounds,
    prior: GivenPrior,
    draws: int | None = None,
    names: tuple[str, ...] | None = None,
) -> tuple[Procedure, Constraints]:
    """Check all the options of a fit, with or without a prior.

    ``names`` are those of the components, if they come from the data and not the model.
    """
    is_bayes = isinstance(estimator, str) and estimator in BAYES_ESTIMATORS
    if prior is None and (is_bayes or draws not in (None, DRAWS)):
        raise ValueError(
            f"{f'estimator={estimator!r}' if is_bayes else 'draws='} needs a prior. Pass prior=, "
            "such as {'shape': mr.between(1, 3)}, or prior={} for a flat one."
        )
    if prior is not None and not is_bayes and estimator is not None:
        raise ValueError(
            f"estimator={getattr(estimator, '__name__', estimator)!r} takes no prior. With prior=, "
            f"choose from {listed(map(repr, BAYES_ESTIMATORS))}."
        )
    plain = "mle" if estimator is None or is_bayes else estimator
    procedure = procedure_of(model, plain, method, starts)
    constraints = constraints_of(model, init, fixed, bounds)
    if prior is None:
        return procedure, constraints
    checked = _checked(model, prior, names or model.names or numbered(model.m))
    draws = DRAWS if draws is None else whole_number("draws", draws)
    if draws < 10:
        raise ValueError(f"draws={draws} is too few to summarise. Ask for 1000 or more.")
    criterion = bayes_criterion(str(estimator or "posterior-median"), checked, draws)
    return replace(procedure, criterion=criterion), _within_support(checked, constraints)


def _checked(model: Model, prior: object, components: tuple[str, ...]) -> Prior:
    """Check the form of a caller's ``prior=``: a mapping to laws, or a function of theta."""
    if isinstance(prior, Mapping):
        entries = [(_key(model, key, components), _law(key, law)) for key, law in prior.items()]
        # In one order, so that the same statements give the same draws however they are listed.
        return Prior(model, components, tuple(sorted(entries, key=lambda entry: str(entry[0]))))
    if not callable(prior) or hasattr(prior, "log_prob"):
        raise TypeError(
            f"prior maps names to laws, as in {{{model.param_names[0]!r}: mr.between(1, 3)}}, or "
            f"is a function that gives the log density of theta. It cannot be {prior!r}."
        )
    text = f"the function {getattr(prior, '__name__', type(prior).__name__).strip('<>')}"
    return Prior(model, components, joint=_density(prior, text, (len(model.param_names),)))


def _key(model: Model, key: object, components: tuple[str, ...]) -> str | Quantity:
    if not isinstance(key, Quantity):
        if not isinstance(key, str) or key not in model.param_names:
            raise ValueError(
                unknown("parameter in prior:", key, model.param_names)
                + " A key may also be a B-life, such as mr.quantity.quantile(0.1)."
            )
        return key
    if key.name != "quantile" or key.given is not None or key.at in (0, 1):
        raise ValueError(
            f"A prior's key is a parameter's name or a B-life, mr.quantity.quantile(p, component) "
            f"with 0 < p < 1, not {key!r}. For any other statement, pass a function of theta."
        )
    key.linked_function(model, components)  # It checks the component and the covariates.
    return key


def _law(key: object, law: object) -> Between | Density:
    if isinstance(law, Between):
        return law
    if not hasattr(law, "log_prob"):
        raise TypeError(
            f"The prior for {key} must be mr.between(low, high), or an object whose log_prob JAX "
            f"can trace, such as a NumPyro distribution, not {law!r}. For one value use fixed=."
        )
    # NumPyro's laws declare their support, and need not give minus infinity outside it.
    support = getattr(law, "support", None)
    low = float(getattr(support, "lower_bound", -math.inf))
    high = float(getattr(support, "upper_bound", math.inf))
    return replace(_density(law.log_prob, type(law).__name__, ()), support=(low, high))


def _density(function: Callable[[Array], Array], text: str, shape: tuple[int, ...]) -> Density:
    with float64():
        argument = jax.ShapeDtypeStruct(shape, jnp.float64)
        # A constant, such as the 0 of a flat prior, may be a whole number.
        digest = digest_of(lambda x: 1.0 * jnp.asarray(function(x)), f"prior ({text})", argument)
    return Density(text, digest, function)


def _within_support(prior: Prior, constraints: Constraints) -> Constraints:
    """Narrow the parameters' bounds to their priors' supports, and refuse priors that conflict."""
    system, names = prior.system, prior.model.param_names
    lower, upper = np.array(constraints.lower), np.array(constraints.upper)
    for key, law in prior.entries:
        low, high = (law.low, law.high) if isinstance(law, Between) else law.support
        if isinstance(key, Quantity):
            whose = key.output(prior.components)
            own = system.layout.index[:, slice(None) if whose is None else whose]
            if (lower == upper)[own[own >= 0]].all():
                raise ValueError(f"All that decides {key} is fixed, so it cannot have a prior.")
            if (low if isinstance(law, Between) else high) <= 0:
                raise ValueError(
                    f"The prior {law!r} is outside the range of {key}: it is positive."
                )
            continue
        i = names.index(key)
        parameter, logged = system.layout.parameters[i], is_logged(system)[i]
        if lower[i] == upper[i]:
            raise ValueError(f"{key} is fixed, so it cannot have a prior. Leave it out of one.")
        if isinstance(law, Between) and (
            low < parameter.lower or high > parameter.upper or (logged and low == 0)
        ):
            domain = f"from {parameter.lower:g} to {parameter.upper:g}"
            raise ValueError(
                f"The prior {law!r} reaches outside the range of {key}, which is "
                f"{'the positive numbers' if logged else domain}. Give two values within it."
            )
        if high <= lower[i] or low >= upper[i]:
            raise ValueError(
                f"The prior {law!r} lies outside the range of {key}, which is {lower[i]:g} to "
                f"{upper[i]:g} in this fit. Change the prior, or the bounds."
            )
        if isinstance(law, Density):
            lower[i], upper[i] = max(lower[i], low), min(upper[i], high)
    return constraints._replace(lower=lower, upper=upper)
