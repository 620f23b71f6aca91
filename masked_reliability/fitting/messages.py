"""A verdict in words: which parameters, why, and what to do."""

import numpy as np

from masked_reliability.arrays import AnyArray
from masked_reliability.data.records import Data
from masked_reliability.data.rows import RIGHT
from masked_reliability.fitting import estimate, verdicts
from masked_reliability.fitting.estimate import Estimate
from masked_reliability.fitting.search import Procedure
from masked_reliability.models.system.parameters import MaskingBlock
from masked_reliability.models.system.system import System
from masked_reliability.solvers.methods import NEWTON
from masked_reliability.wording import listed


def explain(
    procedure: Procedure,
    found: Estimate,
    components: tuple[str, ...],
    success: str = "",
    data: Data | None = None,
) -> str:
    """Return the message of a fit. ``success`` replaces the usual words for one that converged."""
    system = procedure.system
    names = np.array([parameter.name for parameter in system.layout.parameters])
    goal = "likelihood rises" if procedure.criterion.is_likelihood else "criterion improves"
    sentences = []
    if found.status == verdicts.CONVERGED and success:
        sentences.append(success)
    elif found.status == verdicts.CONVERGED:
        sentences.append(
            "The score is zero and the information positive definite."
            if procedure.criterion.has_errors
            else "The criterion is at an optimum. This estimator has no standard errors of its "
            "own: take limits with method='bootstrap'."
        )
    elif found.status == verdicts.FAILED:
        sentences.append(_failure(procedure, found, names))
    elif found.status == verdicts.NO_MAXIMUM and found.failures == 0:
        sentences.append(
            "There are no failures, so the likelihood rises without end as life grows. With any "
            "shape held by fixed=, the life has a valid one-sided lower limit."
        )
    elif found.status == verdicts.NO_MAXIMUM:
        running = found.roles == estimate.RUNAWAY
        reached = listed(
            f"{n} = {v:.4g}" for n, v in zip(names[running], found.theta[running], strict=True)
        )
        sentences.append(
            f"There is no maximum: the {goal} without end as {_of(system, running, components)} "
            f"run{'s' * int(running.sum() == 1)} away (the search stopped at {reached})."
        )
        sentences += _separation(system, found, data) or [
            "The failures are too few or too alike to settle the law. Hold a parameter with fixed= "
            "or bounds=, or fit a simpler model."
        ]
    else:
        sentences += _partial(system, found, names, components)

    twins = {tuple(np.flatnonzero(row)) for row in found.interchangeable.tolist() if sum(row) > 1}
    for group in sorted(twins):
        family = system.families[group[0]]
        sentences.append(
            f"The data leave components {listed(components[j] for j in group)} interchangeable; "
            f"they are reported in ascending order of {family.params[family.order]}."
        )
    if found.higher_elsewhere and found.status < verdicts.NO_MAXIMUM:
        sentences.append(
            "This is the best local optimum: from another start the search rose higher without "
            "finding one, as it does when a component collapses onto a single time."
        )
    if procedure.method != NEWTON and found.steps > 3:
        sentences.append(
            f"The method stopped short; {found.steps} Newton steps went on from there."
        )
    return " ".join(sentences)


def _of(system: System, which: AnyArray, components: tuple[str, ...]) -> str:
    """List in words the parameters that the mask ``which`` marks, and their components."""
    names = listed(
        p.name for p, chosen in zip(system.layout.parameters, which, strict=True) if chosen
    )
    owners = [components[j] for j in dict.fromkeys(system.layout.owner[which]) if j >= 0]
    if system.m == 1 or not owners:
        return names
    return f"{names} (component{'s' * (len(owners) > 1)} {listed(owners)})"


def _separation(system: System, found: Estimate, data: Data | None) -> list[str]:
    """Describe each coefficient that diverges because all failures share one covariate value."""
    sentences = {}
    for name, places in zip(system.covariates, system.layout.index[system.depth :], strict=True):
        for place in set(places[found.roles[places] == estimate.RUNAWAY]) if data else ():
            assert data is not None
            x, failed = data.covariates[name], (data.omega != RIGHT) & (data.count > 0)
            if data.candidates is not None:
                failed = failed & data.candidates[:, places == place].any(1)
            levels, others = np.unique(x[failed]), np.setdiff1d(x, x[failed])
            if len(levels) == 1 and len(others):
                which = (
                    f"{name} = {others[0]:g}"
                    if len(others) == 1
                    else f"any {name} but {levels[0]:g}"
                )
                parameter = system.layout.parameters[place].name
                sentences[parameter] = (
                    f"That is because {which} has no failure to inform {parameter}. Hold it with "
                    "fixed= or bounds=, or leave the covariate out."
                )
    return list(sentences.values())


def _failure(procedure: Procedure, found: Estimate, names: np.ndarray) -> str:
    """Describe a search that found no optimum at all."""
    if procedure.criterion.function:
        return (
            "The search found no point where the slope of the criterion is zero. It must be finite "
            "near the start, which init= sets, and smooth: write sqrt(x**2 + 1e-8) for abs(x), and "
            "a logsumexp for a maximum."
        )
    if not np.isfinite(found.loglik):
        return (
            "The likelihood is zero or undefined at every start. Check that fixed= and bounds= "
            "allow the failures that were seen, or pass init=."
        )
    free = listed(names[found.roles != estimate.FIXED])
    return (
        f"The solver gave up after {found.steps} steps without finding an optimum in {free}. "
        "Pass init= or more starts=, or fit a simpler model."
    )


def _partial(
    system: System, found: Estimate, names: np.ndarray, components: tuple[str, ...]
) -> list[str]:
    """Describe a fit that is on a boundary or not identified, and say which estimates are valid."""
    sentences, gone = [], np.zeros(len(names), bool)
    for j in np.flatnonzero(found.dropped):
        own = (system.layout.owner == j) & (found.roles != estimate.FIXED)
        gone |= own
        sentences.append(
            f"The best fit gives component {components[j]} no failures, so it drops out and "
            f"{listed(names[own])} cannot be estimated. Remove it, or fix its values."
        )
    for i in np.flatnonzero((found.roles == estimate.ON_BOUND) & ~gone):
        which = np.arange(len(names)) == i
        remedy = "Widen the bound if it is yours, or fix the value there."
        if system.marks(MaskingBlock)[i] and found.theta[i] in (0, 1):
            remedy = "It has no standard error: take its limits with method='profile'."
        sentences.append(
            f"The optimum has {_of(system, which, components)} on its bound, at "
            f"{found.theta[i]:.6g}. {remedy}"
        )
    for group in system.masking.exclusive if system.masking else ():
        places = system.chances.start + np.array(group)
        if (
            found.theta[places].sum() > 1 - 1e-9
            and (found.roles[places] == estimate.ESTIMATED).any()
        ):
            sentences.append(
                f"The optimum has {' + '.join(names[places])} on its bound, at 1: their cause is "
                "never a candidate alone."
            )
    flat = (found.roles == estimate.UNDETERMINED) & ~gone
    if found.status == verdicts.NOT_IDENTIFIED:
        remedy = "Fix one of them, merge components, or add records that tell them apart."
        if system.masking and system.masking.may_depend_on_cause and flat[system.chances].any():
            remedy = (
                "Add the true cause of some masked failures as the column diagnosis, or assume "
                "more of the masking: by_set(sets, symmetric=True), a known matrix, or fixed=."
            )
        sentences.append(
            f"The data cannot separate {_of(system, flat, components)}: other values fit exactly "
            f"as well as those shown. {remedy}"
        )
    if not (found.roles == estimate.ESTIMATED).any():
        return sentences
    if not (found.se > 0).any():
        return [*sentences, "The other estimates stand."]
    if (held := gone | (found.roles == estimate.ON_BOUND)).any():
        return [
            *sentences,
            f"The other estimates stand, but their standard errors treat {listed(names[held])} as "
            "known, and so may be far too small. Report profile limits, the default here.",
        ]
    if not sentences:  # Only a spline's hazard is on a bound, which a caveat explains.
        return [
            "The standard errors may be far too small. Report profile limits, the default here."
        ]
    return [*sentences, "The other parameters and their standard errors are valid."]
