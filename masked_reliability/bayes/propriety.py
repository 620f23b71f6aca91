"""Whether a posterior is proper, decided from the rows and the prior before anything is drawn.

A posterior is improper if its density does not die away in some direction of the flat scales (the
logarithms of positive parameters, and the others as they are). A sampler need never go there, and
its diagnostics can then pass although there is no distribution to draw from. So each parameter is
sent to each infinite end of its flat scale in turn, and the rate at which the log density falls is
measured between two points far out. For example, as the scale of a component in series grows, the
log-likelihood falls at a rate proportional to the number of failures that are surely its own, and
is level if there are none.
"""

import numpy as np

from masked_reliability.bayes.density import IMPOSSIBLE, LogPosterior
from masked_reliability.bayes.priors import Prior, is_logged
from masked_reliability.data.records import Data, candidates_of, filled
from masked_reliability.data.rows import RIGHT
from masked_reliability.fitting.estimate import RUNAWAY, UNDETERMINED, Estimate
from masked_reliability.quantities.records import Quantity
from masked_reliability.wording import listed

_LEVEL = 5e-4  # A log density is level if its slope in the unconstrained u is below this.
_FAR = 20  # The distance in u to the first of the two points. The second is twice as far.
_FAR_FOR_SCALES = 100  # They need more, as a small shape slows their effect on the likelihood.


def needing_a_prior(
    posterior: LogPosterior, start: np.ndarray, data: Data, mode: Estimate
) -> np.ndarray:
    """Say which parameters, (p,), make the posterior improper.

    ``start``, (d,), is a point at which the density is positive, and ``mode`` is what the search
    for the posterior's mode found.
    """
    system, free, box = posterior.system, list(posterior.free), posterior.coordinates
    parameters = [system.layout.parameters[i] for i in free]
    is_scale = np.array([p.timed and not p.closed for p in parameters])
    is_shape = is_logged(system)[free] & ~is_scale
    # Arrays of shape (2, d) have a row for the lower end of each u, and one for the upper.
    endless = np.isinf([box.lower, box.upper])[:, free] & ~system.transform.two_ends[free]
    distance = np.where([p.timed for p in parameters], _FAR_FOR_SCALES, _FAR)
    moves = np.array([-1, 1])[:, None, None] * np.diag(distance) * endless[..., None]
    likelihood, direct, lives = _rates(posterior, start, moves) / distance

    # A B-life that stands in for a prior on the scale says nothing of the shape: as the shape
    # moves, the scale can follow it and keep that life where it is.
    prior = direct + np.where(is_shape & ~_has_spare_life(posterior, is_scale), 0, lives)
    flat = endless & (prior <= _LEVEL)

    # As a shape k tends to 0, the range of log scales that fit about equally well widens as 1 / k,
    # and so does that of each coefficient on the log time. The likelihood, which falls as k to the
    # power of the number of sure failures, must outweigh a factor 1 / k for each that is flat.
    is_coefficient = np.isin(free, system.layout.index[system.depth :]) & (system.effect == "aft")
    owner = system.layout.owner[free]
    related = (owner[:, None] == owner) | (owner[:, None] < 0)
    widening = is_shape * (related & flat.any(0) & (is_scale | is_coefficient)).sum(1)
    improper = (endless & (likelihood + prior <= widening + _LEVEL)).any(0)

    # If every unit is truncated, the shape and scale can run off together to a power law.
    counted = np.asarray(data.count) > 0
    cut_short = np.isfinite(filled(data, "right_truncation"))[counted].all()
    if cut_short or (filled(data, "entry")[counted] > 0).all():
        improper |= flat.any(0) & (widening > 0)
    if cut_short and flat.any(0)[is_scale].all():  # Longer lives for all components change nothing.
        improper |= is_scale

    # As |q| grows with sigma · |q| held, a generalised gamma law tends to a power law.
    is_flat = np.isin(np.arange(system.size), np.array(free)[flat.any(0)])
    for family, places in zip(system.families, system.layout.index.T, strict=True):
        if (family.base or family).name == "gengamma" and is_flat[places[1:3]].all():
            improper[free.index(places[2])] = True

    # Any other improper direction, such as that of covariates which separate the failures from
    # the survivors, has shown in the search for the mode as a ridge or as a rise without end.
    ran_off = (mode.roles[free] == RUNAWAY) & endless.any(0) & (direct <= _LEVEL).any(0)
    lost = np.isin(mode.roles[free], (RUNAWAY, UNDETERMINED))
    if not improper.any() and (flat.any(0) | ran_off)[lost].all():
        improper = lost
    return np.isin(np.arange(system.size), np.array(free)[improper])


def _rates(posterior: LogPosterior, start: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """Return how far the log-likelihood and each part of the log prior fall, (3, ...).

    The fall is from ``start + move`` to ``start + 2 move``, and infinite where the density is zero.
    """
    points = start + np.stack([moves, 2 * moves])
    theta, *prior = posterior.prior_terms(points.reshape(-1, len(start)))
    terms = np.reshape([posterior.loglik(theta), *prior], (3, *points.shape[:-1]))
    near, far = terms[:, 0], terms[:, 1]
    return np.where((far > IMPOSSIBLE) & np.isfinite(near), near - far, np.inf)


def _has_spare_life(posterior: LogPosterior, is_scale: np.ndarray) -> np.ndarray:
    """Mark the free parameters of components whose priors on B-lives also constrain the shape.

    Such a component has more priors on B-lives than scale parameters that lack a prior.
    """
    prior, system, free = posterior.prior, posterior.system, list(posterior.free)
    keys, owner = [key for key, _ in prior.entries], system.layout.owner[free]
    bare = is_scale & [prior.model.param_names[i] not in keys for i in free]
    whose = [key.output(prior.components) for key in keys if isinstance(key, Quantity)]
    lives = [whose.count(j if system.m > 1 else None) for j in range(system.m)]
    spare = np.array([count > (bare & (owner == j)).sum() for j, count in enumerate(lives)])
    return np.where(owner < 0, spare.any(), spare[owner])


def improper_message(prior: Prior, which: np.ndarray, data: Data) -> str:
    """Say why a posterior is improper, naming the parameters that ``which``, (p,), marks."""
    system, names = prior.system, np.array(prior.model.param_names)[which]
    sets = candidates_of(data, system.m)[(data.omega != RIGHT) & (data.count > 0)]
    owners = [j for j in np.unique(system.layout.owner[which]) if j >= 0]
    reason = "The rows alone do not prevent that"
    if not len(sets):
        reason = "There are no failures"
    elif system.m > 1 and owners and not sets[sets.sum(1) == 1][:, owners].any():
        whose = listed(prior.components[j] for j in owners)
        reason = f"No failure is surely due to component{'s' * (len(owners) > 1)} {whose}"
    verb, pronoun = ("runs", "it") if len(names) == 1 else ("run", "each")
    remedy = f"Give {pronoun} a proper prior, such as mr.between(low, high)"
    if any(system.layout.parameters[i].timed for i in np.flatnonzero(which)):
        remedy += "; one on a B-life can stand in for one on a scale"
    return (
        f"The posterior is improper: its density does not die away as {listed(names)} {verb} off. "
        f"{reason}. {remedy}."
    )
