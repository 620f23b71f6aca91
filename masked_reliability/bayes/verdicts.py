"""The verdict on a posterior in words: how it was drawn, or what is wrong and what to do."""

import numpy as np

from masked_reliability.bayes.chains import CHAINS, LEAST_EFFECTIVE, MOST_R_HAT, Chains
from masked_reliability.bayes.importance import MOST_PARETO_K, Resampled
from masked_reliability.bayes.modes import Modes
from masked_reliability.bayes.priors import Prior
from masked_reliability.bayes.summaries import rests_on_few
from masked_reliability.data.records import Data
from masked_reliability.data.rows import RIGHT
from masked_reliability.fitting.search import Procedure
from masked_reliability.models.model import system_of
from masked_reliability.wording import listed

FEW_DECIDE = (
    "A few extreme draws decide {}, which may not exist when failures are few. Read the posterior "
    "median and the credible limits instead, or give a narrower prior."
)
NOWHERE = (
    "The posterior density is zero or undefined at every start. Check that the prior, fixed= and "
    "bounds= allow the failures that were seen, or pass a point that they allow as init=."
)


def improper(prior: Prior, which: np.ndarray, data: Data) -> str:
    """Return the message for an improper posterior, naming the parameters that ``which`` marks."""
    system, names = system_of(prior.model), np.array(prior.model.param_names)[which]
    failed = (data.omega != RIGHT) & (data.count > 0)
    sets = np.ones((len(data), system.m), bool) if data.candidates is None else data.candidates
    has_own = (sets & (failed & (sets.sum(1) == 1))[:, None]).any(0)
    owners = [j for j in np.unique(system.layout.owner[which]) if j >= 0]
    reason = "The rows alone do not prevent that"
    if not failed.any():
        reason = "There are no failures"
    elif system.m > 1 and owners and not has_own[owners].any():
        whose = listed(prior.components[j] for j in owners)
        reason = f"No failure is surely due to component{'s' * (len(owners) > 1)} {whose}"
    remedy = (
        f"Give {'it' if len(names) == 1 else 'each'} a proper prior, such as mr.between(low, high)"
    )
    if any(system.layout.parameters[i].timed for i in np.flatnonzero(which)):
        remedy += "; one on a B-life can stand in for one on a scale"
    return (
        f"The posterior is improper: its density does not die away as {listed(names)} "
        f"run{'s' * (len(names) == 1)} off. {reason}. {remedy}."
    )


def mean_caveat(procedure: Procedure, draws: np.ndarray | None) -> str:
    """Return a warning that names any posterior means dominated by a few extreme draws, or ""."""
    if draws is None or procedure.estimator != "posterior-mean":
        return ""
    few = zip(procedure.system.layout.parameters, rests_on_few(draws, 1), strict=True)
    names = listed(parameter.name for parameter, is_few in few if is_few)
    return names and FEW_DECIDE.format(f"the posterior mean of {names}")


def _several(modes: Modes) -> str:
    count = int((modes.shares >= 0.05).sum())
    return f" The posterior has {count} modes, so look at the draws too." if count > 1 else ""


def of_importance_sampling(resampled: Resampled, modes: Modes) -> str:
    """Describe draws by importance sampling that have passed their diagnostics."""
    return (
        f"The {len(resampled.theta)} draws, by importance sampling, are worth about "
        f"{resampled.effective:.0f} independent ones (Pareto k {resampled.pareto_k:.2f}, which "
        f"must be below {MOST_PARETO_K}).{_several(modes)}"
    )


def of_chains(chains: Chains, modes: Modes, names: list[str]) -> str:
    """Describe NUTS draws and any failed diagnostic. ``names`` are the free parameters."""
    draws, effective = len(chains.theta), chains.effective.min()
    if chains.passed:
        return (
            f"The {draws} draws, from {CHAINS} NUTS chains, are worth about "
            f"{min(effective, draws):.0f} independent ones (R-hat {chains.r_hat.max():.3f}, no "
            f"divergences).{_several(modes)}"
        )
    sentences = ["The draws may not represent the posterior."]
    if chains.divergences:
        sentences.append(
            f"{chains.divergences} transitions of the chains were divergent, as they are near a "
            "sharp edge or a narrow funnel of the density. Use smooth and narrower priors, and put "
            "hard limits in bounds=."
        )
    if not chains.have_mixed:
        poor = ~((chains.r_hat <= MOST_R_HAT) & (chains.effective >= LEAST_EFFECTIVE))
        sentences.append(
            f"The chains mix poorly in {listed(np.array(names)[poor])}: R-hat is up to "
            f"{chains.r_hat.max():.3f}, where {MOST_R_HAT} passes, and the effective sample size "
            f"as low as {effective:.0f}. Ask for more draws=, or give narrower priors."
        )
    if chains.missed or (not chains.have_mixed and (modes.shares >= 0.01).sum() > 1):
        sentences.append(
            "The posterior has a second mode, and the chains do not move freely between the modes. "
            "Choose between them with a prior or with bounds=."
        )
    return " ".join(sentences)
