"""The device driver, which runs a study's replications as one compiled program.

The program simulates each sample, fits it, sets the fit's status, estimates the quantities and runs
the bootstraps. Profile limits, posteriors, and the bootstraps of a user's generator continue from
its fits on the host, in Python.
"""

import uuid
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from masked_reliability.arrays import AnyArray
from masked_reliability.fitting.estimate import Estimate
from masked_reliability.fitting.in_program import fit_each
from masked_reliability.fitting.replications import Inputs
from masked_reliability.fitting.verdicts import NO_MAXIMUM
from masked_reliability.inference.estimands import Derived, Parameters
from masked_reliability.inference.fitted import Fitted
from masked_reliability.inference.intervals.bootstrap import Bootstrap, Refits
from masked_reliability.inference.intervals.methods import METHODS, as_interval
from masked_reliability.inference.intervals.records import roots_of
from masked_reliability.inference.intervals.wald import Errors, by_delta_method
from masked_reliability.numerics.lanes import take
from masked_reliability.quantities.records import Quantity
from masked_reliability.runtime import progress
from masked_reliability.runtime.compiler import Program, device, program_cache
from masked_reliability.runtime.pool import each_item
from masked_reliability.studies.analysis import Analysis, resampling_keys

# A lane is one of the fits that run side by side. Each lane makes about this many fits in turn in
# one call, so that little time is lost waiting for the slowest.
_TURNS = 16


class _Resampled(NamedTuple):
    """The confidence limits from one bootstrap method, for a batch of a study's replications."""

    values: list[AnyArray]  # for each estimand, (replications, limits, entries)
    cautioned: AnyArray  # (replications,) whether a `Fit` would have warned about these limits


class _Results(NamedTuple):
    """The results of some replications, from the device. Each array's first axis is over them."""

    estimate: Estimate  # None stands for each field that the host will not need
    quantities: list[dict[str, np.ndarray]]  # for each, the arrays of its `Errors` by name
    bootstraps: dict[str, _Resampled]  # by method


@dataclass(frozen=True, eq=False)
class OnDevice:
    """The task of simulating and analysing a study's replications in one compiled program.

    Attributes
    ----------
    chunk_size
        How many fits run at once under ``vmap``. None leaves it to the device.
    bootstraps
        The interval methods that the program works out.
    """

    analysis: Analysis
    chunk_size: int | None
    bootstraps: tuple[str, ...]
    _identity: Hashable = field(repr=False)  # Tasks for which it is equal share a program.

    @classmethod
    def of(cls, analysis: Analysis, chunk_size: int | None, is_generated: bool) -> "OnDevice":
        """Prepare an analysis for compiling. If ``is_generated``, a user's code draws the data."""
        asked = analysis.questions
        traceable = not (is_generated or analysis.replications.procedure.criterion.penalty)
        bootstraps = tuple(m for m in asked.computed if traceable and "reps" in METHODS[m].options)
        # A user's function is traced anew for each study, in case a value that it reads changes.
        anew, criterion = uuid.uuid4(), analysis.replications.procedure.criterion
        targets = [q if isinstance(q, Quantity) else anew for q in asked.quantities.values()]
        targets += [anew] * (criterion.function is not None)
        identity = analysis.replications, analysis.model, analysis.components, *targets
        options = asked.computed, asked.level, asked.side, asked.resamples, bootstraps, chunk_size
        return cls(analysis, chunk_size, bootstraps, (identity, options))

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, OnDevice) and self._identity == other._identity

    @property
    def needs_host(self) -> bool:
        """Whether every replication has work that must run in Python, such as profile limits."""
        others = set(self.analysis.questions.computed) - set(self.bootstraps)
        has_prior = self.analysis.replications.procedure.criterion.penalty is not None
        return has_prior or not all(METHODS[method].uses_delta_method for method in others)

    @property
    def refits(self) -> dict[bool, list[str]]:
        """The bootstrap methods, keyed by whether they are parametric. Each group shares refits."""
        methods: dict[bool, list[str]] = {}
        for method in self.bootstraps:
            methods.setdefault("observe" in METHODS[method].options, []).append(method)
        return methods

    def width(self) -> int:
        """Return how many fits run side by side. It follows the device and the model alone."""
        on_cpu = device().platform == "cpu"
        return self.chunk_size or (1 if on_cpu else self.analysis.replications.capacity())

    def capacity(self) -> int:
        """Return how many replications one call of the program can take."""
        if self.needs_host:
            return self.analysis.capacity()
        fits = max(_TURNS * self.width(), min(4 * self.analysis.replications.capacity(), 4096))
        return max(fits // (self.analysis.questions.resamples or 1), 1)

    def __call__(self, inputs: Inputs, _: int, job: range) -> np.ndarray:
        inputs = inputs._replace(constraints=inputs.constraints.without_blank_init())
        results, capacity = np.zeros(len(job), self.analysis.record), self.capacity()
        program = program_of(self, capacity, self.width())
        program.prepare(inputs, lambda: program(inputs, np.int64(0), np.int32(0)))
        for start in range(0, len(job), capacity):
            progress.check()
            numbers = job[start : start + capacity]
            found = program(inputs, np.int64(numbers.start), np.int32(len(numbers)))
            found = take(jax.tree.map(np.asarray, found), slice(len(numbers)))
            self._collect(results[start : start + capacity], found, inputs, numbers)
        return results.view(float).reshape(len(job), -1)

    def _collect(self, rows: np.ndarray, found: _Results, inputs: Inputs, numbers: range) -> None:
        """Write the program's results for these replications into ``rows``, and add the rest."""
        analysis, asked, estimate = self.analysis, self.analysis.questions, found.estimate
        limits = {method: each.values for method, each in found.bootstraps.items()}
        if self.needs_host:
            fits = analysis.replications.fits_of(inputs, np.array(numbers), estimate)
            analysis.fill(rows, fits, inputs, numbers, leave=self.bootstraps)
        else:
            pairs = zip(found.quantities, analysis.estimands[1:], strict=True)
            errors = [Errors(**arrays, link=estimand.link) for arrays, estimand in pairs]
            analysis.fill_estimates(rows, estimate, errors)
            for method in set(asked.computed) - set(limits):
                limits[method] = self._wald_limits(method, estimate, errors)
        for method, values in limits.items():
            k, each = asked.computed.index(method), analysis.estimands_for(method)
            ends = [
                as_interval(estimate, e, np.asarray(own), asked.side)
                for e, own in zip(each, values, strict=True)
            ]
            rows["lower"][:, k], rows["upper"][:, k] = map(np.hstack, zip(*ends, strict=True))
            rows["cautioned"][:, k] = (
                method in self.bootstraps and found.bootstraps[method].cautioned
            )
        if limits and (empty := np.flatnonzero(estimate.failures == 0)).size:
            # A sample without failures may have exact limits, which are those of a profile.
            again = analysis(inputs, 1, [numbers[i] for i in empty])
            rows[empty] = again.view(rows.dtype)[:, 0]

    def _wald_limits(self, method: str, found: Estimate, errors: list[Errors]) -> list[AnyArray]:
        """Return each estimand's Wald or log-Wald limits, given the quantities' errors."""
        (parameters, *quantities), asked = (
            self.analysis.estimands_for(method),
            self.analysis.questions,
        )
        assert isinstance(parameters, Parameters)
        each = [Errors.of(np.asarray(found.theta), np.asarray(found.se), parameters.wald_link)] + [
            Errors.of(own.estimate, own.se, estimand.link) if isinstance(estimand, Derived) else own
            for own, estimand in zip(errors, quantities, strict=True)
        ]
        return [own.limits(roots_of(asked.level, asked.side), method == "log-wald") for own in each]


@program_cache(32)
def program_of(task: OnDevice, capacity: int, width: int) -> Program:
    """Compile ``program(inputs, first, count)``, which runs that range of replications."""
    return Program(partial(_replicate, task, capacity, width))


def _replicate(
    task: OnDevice, capacity: int, width: int, inputs: Inputs, first: Array, count: Array
) -> _Results:
    replications, estimands = task.analysis.replications, task.analysis.estimands

    def keep(found: Estimate) -> tuple[Estimate, list[dict[str, np.ndarray]]]:
        quantities = [] if task.needs_host else estimands[1:]
        errors = [by_delta_method(found, quantity) for quantity in quantities]
        whole = found if task.needs_host or task.bootstraps else _reported(found)
        return whole, [{k: v for k, v in e._asdict().items() if k != "link"} for e in errors]

    found, quantities = fit_each(
        replace(replications.procedure, rough_errors=True),
        replications.sampler,
        lambda item: (inputs, first + item),
        keep,
        count,
        capacity,
        min(width, capacity),
    )
    bootstraps: dict[str, _Resampled] = {}
    for parametric, methods in task.refits.items():
        bootstraps |= _bootstrap(task, methods, parametric, width, inputs, first, count, found)
    return _Results(found if task.needs_host else _reported(found), quantities, bootstraps)


def _reported(found: Estimate) -> Estimate:
    """Return the estimate with None for every field that a study's results do not need."""
    kept = ("theta", "se", "loglik", "status", "roles", "failures")
    return found._replace(**dict.fromkeys(set(found._fields) - set(kept)))  # type: ignore[arg-type]


def _bootstrap(
    task: OnDevice,
    methods: list[str],
    parametric: bool,
    width: int,
    inputs: Inputs,
    first: Array,
    count: Array,
    found: Estimate,
) -> dict[str, _Resampled]:
    """Bootstrap each replication within the program, and return the limits by interval method.

    The replications are the ``count`` numbered from ``first``, and ``found`` holds their fits. Only
    those with a maximum are resampled. All their refits share one queue, ``width`` running at once.
    """
    analysis, asked, (key, design) = task.analysis, task.analysis.questions, inputs.sampler
    procedure, reps = analysis.replications.procedure, asked.resamples or 0
    capacity, samplers = len(found.status), []
    few = 1 if device().platform == "cpu" else min(width, capacity)

    def bootstrap_of(item: Array) -> Bootstrap:
        data = analysis.replications.sampler.records(inputs.sampler, first + item)
        fitted = Fitted(procedure, data, inputs.constraints, take(found, item))
        own_key, scheme = resampling_keys(key, (first + item)[None])[0], design.known_scheme
        return Bootstrap(fitted, own_key, reps, parametric, scheme if parametric else None)

    def prepare(item: Array) -> tuple[object, AnyArray]:
        bootstrap = bootstrap_of(item)
        samplers.append(bootstrap.sampler)  # It depends only on shapes, so it serves them all.
        return bootstrap.inputs, bootstrap.theta

    sources = each_item(prepare, count, capacity, few)
    has_maximum = (found.status < NO_MAXIMUM) & (jnp.arange(capacity) < count)
    (chosen,) = jnp.nonzero(has_maximum, size=capacity)

    def source(item: Array) -> tuple[Inputs, Array]:
        drawn_from, theta = take(sources, chosen[item // reps])
        return Inputs(drawn_from, inputs.constraints._replace(init=theta), theta), item % reps

    refits = fit_each(
        replace(procedure, rough_errors=True, is_refit=True),
        samplers[0],
        source,
        lambda refit: Refits(refit.theta, refit.status, ~jnp.any(refit.dropped)),
        has_maximum.sum(dtype=np.int32) * reps,
        capacity * reps,
        width,
    )
    places = jnp.maximum(jnp.cumsum(has_maximum) - 1, 0)
    refits = jax.tree.map(lambda a: a.reshape(capacity, reps, *a.shape[1:]), refits)

    def limits(item: Array) -> dict[str, _Resampled]:
        bootstrap, own, results = bootstrap_of(item), take(refits, places[item]), {}
        for method in methods:
            roots, bca = roots_of(asked.level, asked.side), "bca" in METHODS[method].options
            each = [bootstrap.limits(own, estimand, roots, bca) for estimand in analysis.estimands]
            cautioned = jnp.stack([one.unsettled | one.no_width for one in each]).any()
            results[method] = _Resampled([one.values for one in each], cautioned)
        return results

    return each_item(limits, count, capacity, few)
