"""One study, checked and ready to run: all that its replications depend on."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from masked_reliability.bayes.options import fit_options
from masked_reliability.data.records import Data
from masked_reliability.data.rows import LEFT, DataError
from masked_reliability.data.validation import is_traced, numbered
from masked_reliability.fitting.coordinates import Constraints
from masked_reliability.fitting.replications import Inputs, Replications
from masked_reliability.fitting.search import Procedure
from masked_reliability.fitting.splines import needs_knots, with_knots
from masked_reliability.inference.intervals.methods import METHODS, check_method
from masked_reliability.likelihood.blocks import sample_cost
from masked_reliability.models.model import Model, check_model, system_of, with_levels
from masked_reliability.models.system.system import System
from masked_reliability.numerics.random import key_data
from masked_reliability.runtime.compiler import Program, on_host
from masked_reliability.simulation.design import Design
from masked_reliability.simulation.samplers import Simulated
from masked_reliability.studies.analysis import Analysis
from masked_reliability.studies.questions import questions_of
from masked_reliability.studies.truth import (
    refuse_impossible_sets,
    true_parameters,
    true_quantities,
)

Arguments = Mapping[str, Any]
"""All the arguments of a call of `monte_carlo`, by name. Its signature gives their types."""

_OF_THE_FIT = ("estimator", "method", "starts", "init", "fixed", "bounds", "prior", "draws")


@dataclass(frozen=True, eq=False)
class Setup:
    """How a study's samples are drawn and analysed, and the true values to compare with."""

    truth: Model
    n: int
    key: np.ndarray  # (2,) the seed's random key, as two 32-bit words
    design: Design
    constraints: Constraints
    analysis: Analysis
    true: np.ndarray  # (p,) the fitted model's true parameters; NaN where it has none
    true_quantities: np.ndarray  # (q,)

    @property
    def procedure(self) -> Procedure:
        """How each sample is fitted."""
        return self.analysis.replications.procedure

    def inputs(self) -> Inputs:
        """Return what all replications share: the key, design, constraints and true theta."""
        with on_host():
            design = self.design.tabulated(system_of(self.truth))
        target = None if np.isnan(self.true).any() else self.true
        return Inputs((self.key, design), self.constraints, target)


def setup_of(given: Arguments, design: Design) -> Setup:
    """Check the arguments of `monte_carlo` against each other, and against their checked design.

    Every mistake that can be found without fitting is refused here, so that a sweep can check all
    of its cells before it runs the first.
    """
    truth = fitted = given["model"]
    n, seed = int(given["n"]), given["seed"]
    if given["fit_model"] is not None:
        check_model(given["fit_model"], "pass that as fit_model=")
        fitted = with_levels(given["fit_model"], given["covariates"])
    components = _component_names(truth, fitted)
    if needs_knots(fitted):
        fitted = with_knots(fitted, _pooled_samples(truth, fitted, n, design, seed))
    fitting = {name: given[name] for name in _OF_THE_FIT}
    procedure, constraints = fit_options(fitted, names=components, **fitting)
    if is_traced((design, constraints, seed)):
        raise TypeError(
            "mr.monte_carlo cannot be traced. Use jax.vmap over mr.simulate and mr.solve."
        )
    questions = questions_of(procedure, given)
    design.refuse_obstacles(system_of(truth))
    simulates = any("observe" in METHODS[name].options for name in questions.computed)
    if simulates and design.generate is not None and LEFT in design.row_types:
        raise ValueError(
            "A parametric bootstrap of inspected units needs their schedule, which generate= does "
            "not state. Use intervals=['bootstrap'], or simulate with observe=."
        )
    replications = _replications(system_of(truth), procedure, n, design)
    analysis = Analysis(replications, fitted, components, questions)
    true = true_parameters(system_of(truth), procedure.system, design, constraints)
    values = true_quantities(truth, analysis, design, true)
    return Setup(truth, n, key_data(seed), design, constraints, analysis, true, values)


def refuse_unsuited(setups: list[Setup]) -> None:
    """Refuse an interval method that was asked for, but suits the estimator of no study."""
    computed = {method for setup in setups for method in setup.analysis.questions.computed}
    for method in setups[0].analysis.questions.intervals:
        if method not in computed:
            check_method(method, setups[0].procedure)


def _pooled_samples(truth: Model, fitted: Model, n: int, design: Design, seed: int | Array) -> Data:
    """Return the units of the first 20 replications, from which a spline's knots are placed.

    Every replication then has the same knots, so that their coefficients mean the same.
    """
    sampler = _replications(system_of(truth), Procedure(system_of(fitted)), n, design).sampler
    with on_host():
        draw = Program(jax.vmap(sampler.records, (None, 0)), optimise=False)
        samples = draw((key_data(seed), design), np.arange(20))
    return jax.tree.map(lambda a: np.asarray(a).reshape(-1, *a.shape[2:]), samples)


def _component_names(truth: Model, fitted: Model) -> tuple[str, ...]:
    """Return the names of the fitted components, which a study matches to the truth by position."""
    real, assumed = truth.names or (), fitted.names or ()
    if truth.m != fitted.m:
        return assumed or numbered(fitted.m)
    if any(name in real and real.index(name) != j for j, name in enumerate(assumed)):
        raise DataError(
            f"fit_model lists the components as {', '.join(assumed)}, but the true model as "
            f"{', '.join(real)}. List them in the same order."
        )
    return assumed or real or numbered(fitted.m)


def _replications(truth: System, procedure: Procedure, n: int, design: Design) -> Replications:
    """Return the task of drawing and fitting samples of n units; raise if the fit refuses them."""
    system, criterion, hidden = procedure.system, procedure.criterion, design.is_black_box
    if not hidden and system.m not in (1, truth.m):
        raise DataError(
            f"fit_model has {system.m} components but the simulated causes {truth.m}. "
            "Use the same number, or hide the causes with masking=1."
        )
    if missing := set(system.covariates) - set(truth.covariates):
        raise DataError(
            f"fit_model needs the covariates {sorted(missing)}, which the true model lacks. "
            f"Build it from {list(truth.covariates)}, with the same baseline for any levels."
        )
    if system.is_mixture and design.has_states:
        raise DataError("A mixture cannot use components' states. Leave out autopsy= and inspect=.")
    refuse_impossible_sets(truth, system, design)
    criterion.refuse_unusable(system, LEFT in design.row_types, design.columns)
    # Uninformative candidate sets are kept if possible, so that masking=1 shares compiled code.
    keep = system.m == truth.m > 1 and criterion.sees_causes
    sampler = Simulated(truth, system, n, design.windows(n), keep)
    if criterion.function is not None:  # Tracing a user's criterion checks it.
        with on_host():
            inputs = key_data(0), design
            procedure.for_records(jax.eval_shape(sampler.records, inputs, np.int64(0)))
    return Replications(procedure, sampler, sample_cost(system, n, design.windows(n)))
