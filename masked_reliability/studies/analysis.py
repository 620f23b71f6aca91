"""The work of a study on each sample: fit it, estimate the quantities, and put limits on all."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from masked_reliability.arrays import AnyArray
from masked_reliability.bayes.posterior import with_posterior
from masked_reliability.fitting.estimate import Estimate
from masked_reliability.fitting.fits import Fits
from masked_reliability.fitting.replications import Inputs, Replications
from masked_reliability.inference.estimands import Derived, Estimand, Parameters, estimand_of
from masked_reliability.inference.intervals.methods import METHODS, interval
from masked_reliability.inference.intervals.wald import Errors, standard_errors
from masked_reliability.models.model import Model, system_of
from masked_reliability.numerics.lanes import namespace
from masked_reliability.numerics.random import threefry
from masked_reliability.quantities.records import Quantity
from masked_reliability.studies.questions import Questions

# The refits that one batch holds at most. This bounds the memory of a study with bootstraps, and
# the work that is lost if it is stopped.
_REFITS = 1 << 15
_PROFILED = 2048  # A batch with profile limits holds about this / p² fits, for p parameters.
_POSTERIORS = 32  # The most fits in a batch, if each draws from a posterior.
_RESAMPLING_STREAM = 2**31 - 1  # Far from any number that a user's generator would fold in.


@dataclass(frozen=True, eq=False)
class Analysis:
    """The task of simulating and fitting replications, and finding their limits, from Python.

    Calling it returns a row of results for each replication, laid out as `Questions.record` says.

    Attributes
    ----------
    model, components
        The model that is fitted, and the names by which quantities refer to its components.
    """

    replications: Replications
    model: Model
    components: tuple[str, ...]
    questions: Questions

    @property
    def record(self) -> np.dtype:
        """The structured dtype of one replication's results."""
        return self.questions.record(system_of(self.model).size)

    @cached_property
    def estimands(self) -> list[Estimand]:
        """What the study estimates: the vector of parameters, and then each quantity."""
        estimands: list[Estimand] = [Parameters(system_of(self.model))]
        for target in self.questions.quantities.values():
            assert target is not None  # Only a finished study has dropped its functions.
            if isinstance(target, Quantity) and not self.model.covariates:
                target = replace(target, covariates=())  # The true model may have some.
            estimands.append(estimand_of(self.model, target, self.components))
        return estimands

    @cached_property
    def _for_log_wald(self) -> list[Estimand]:
        """The estimands for log-Wald limits, which take a user's function to be positive."""
        pairs = zip([None, *self.questions.quantities.values()], self.estimands, strict=True)
        return [Derived(own.system, f, positive=True) if callable(f) else own for f, own in pairs]

    def estimands_for(self, method: str) -> list[Estimand]:
        """Return the estimands on which an interval method puts limits."""
        return self._for_log_wald if method == "log-wald" else self.estimands

    def __getstate__(self) -> dict[str, object]:
        # Estimands hold compiled programs, so a worker builds its own.
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def capacity(self) -> int:
        """Return how many replications to work on together, on the current device."""
        most, questions = self.replications.capacity(), self.questions
        if questions.resamples:
            most = min(most, max(_REFITS // questions.resamples, 1))
        if self.replications.procedure.criterion.draws:
            most = min(most, _POSTERIORS)
        if "profile" in questions.computed:
            most = min(most, max(_PROFILED // system_of(self.model).size ** 2, 8))
        return most

    def __call__(self, inputs: Inputs, width: int, job: Sequence[int]) -> np.ndarray:
        results, done, step = np.zeros(len(job), self.record), 0, self.capacity()
        for first in range(0, len(job), step):
            for fits in self.replications.batches(inputs, width, job[first : first + step]):
                batch = slice(done, done + len(fits))
                self.fill(results[batch], fits, inputs, job[batch])
                done = batch.stop
        return results.view(float).reshape(len(job), -1)

    def fill_estimates(self, results: np.ndarray, found: Estimate, errors: list[Errors]) -> None:
        """Write each fit's theta, se, loglik and status, and each quantity's estimate and se."""
        for name in ("theta", "se", "loglik", "status"):
            results[name] = getattr(found, name)
        for j, own in enumerate(errors):
            results["quantity"][:, [j]] = own.estimate
            results["quantity_se"][:, [j]] = own.se
            results["linked"][:, [j]] = own.centre
            results["linked_se"][:, [j]] = own.linked_se

    def fill(
        self,
        results: np.ndarray,
        fits: Fits,
        inputs: Inputs,
        numbers: Sequence[int],
        leave: Sequence[str] = (),
    ) -> None:
        """Write into ``results`` the estimates and limits of the replications with these numbers.

        ``fits`` holds their fits. The interval methods named in ``leave`` are skipped.
        """
        questions, (key, design) = self.questions, inputs.sampler
        keys = resampling_keys(key, np.array(numbers))
        target = None if inputs.target is None else np.asarray(inputs.target)
        fits = with_posterior(fits, np.asarray(keys), target)
        errors = [standard_errors(fits, estimand) for estimand in self.estimands[1:]]
        self.fill_estimates(results, fits.estimate, errors)
        offered = {"reps": questions.resamples, "seed": keys, "observe": design.known_scheme}
        for k, method in enumerate(questions.computed):
            if method in leave:
                continue
            options = {name: offered[name] for name in METHODS[method].options if name in offered}
            found = [
                interval(fits, estimand, method, questions.level, questions.side, **options)
                for estimand in self.estimands_for(method)
            ]
            results["lower"][:, k] = np.hstack([each.lower for each in found])
            results["upper"][:, k] = np.hstack([each.upper for each in found])
            cautions = [applies for each in found for applies in each.cautions.values()]
            results["cautioned"][:, k] = np.any(cautions, 0)


def resampling_keys(key: AnyArray, numbers: AnyArray) -> AnyArray:
    """Return the key of each replication's resamples or draws, as two words, (replications, 2).

    For replication i of a study with this key, it is ``fold_in(fold_in(key, i), 2**31 - 1)``.
    """
    xp, zeros = namespace(numbers), np.zeros(len(numbers), np.uint32)
    own = threefry(key, zeros, numbers.astype(np.uint32))
    return xp.stack(threefry(xp.stack(own), zeros, zeros + _RESAMPLING_STREAM), 1)
