"""The information in failures whose causes show only through candidate sets and diagnoses."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from masked_reliability.models.system.masking import Bernoulli
from masked_reliability.models.system.system import System
from masked_reliability.numerics.lanes import with_jacobian
from masked_reliability.numerics.logspace import epsilon
from masked_reliability.simulation.design import Design
from masked_reliability.studies.planning.outcomes import outer_sum, reciprocal

MOST_ENUMERATED = 6  # The most components for which all 2^m sets or states are listed.


def _einsum(formula: str, *arrays: Array) -> Array:
    return jnp.einsum(formula, *arrays, precision="highest")


def of_failures(system: System, design: Design, mass: Array, slopes: Array) -> Array:
    """Return the Fisher information, (p, p), from some failures with their sets and diagnoses.

    It is Σ P · score scoreᵀ over the outcomes, the candidate sets and the diagnoses. ``mass``,
    (outcomes, m), holds the joint probability of each outcome and cause, and ``slopes``, (outcomes,
    m, p), its gradient in theta.
    """
    dtype, inverse = mass.dtype, reciprocal(mass)
    mass, slopes = jnp.where(inverse > 0, mass, 0), jnp.where(inverse[..., None] > 0, slopes, 0)
    resolved = 0.0 if design.diagnose is None else jnp.asarray(design.diagnose, dtype)
    if system.masking is None and system.m > MOST_ENUMERATED:
        masking = jnp.asarray(design.masking, dtype)
        masked = jax.lax.map(
            lambda one: _over_all_sets(one[0], one[1], masking), (mass, slopes)
        ).sum(0)
        return (1 - resolved) * masked + resolved * outer_sum(inverse, slopes)

    # The probability of each set given each cause, (m, sets), is `true` in the test and `assumed`
    # in the likelihood. `tilt` is its gradient in theta.
    law = system.masking or Bernoulli(m=system.m)
    sets = jnp.asarray(law.sets)
    if system.masking is None:  # The likelihood then gives every member of a set the same weight.
        true = jnp.asarray(law.chances(jnp.asarray(design.masking, dtype).T, sets))
        assumed = sets.astype(dtype)
        tilt = jnp.zeros((*sets.shape, system.size), dtype)
    else:
        true, tilt = with_jacobian(
            lambda theta: law.chances(law.table(theta[system.chances]), sets), design.theta
        )
        assumed = true
    resolved = resolved * (law.sets.sum(0) > 1).astype(dtype)
    gradients = _einsum("njp,js->nsp", slopes, assumed) + _einsum("nj,jsp->nsp", mass, tilt)
    scores = gradients * reciprocal(_einsum("nj,js->ns", mass, assumed))[..., None]
    chances = _einsum("nj,js,s->ns", mass, true, 1 - resolved)
    total = _einsum("ns,nsp,nsq->pq", chances, scores, scores)
    if design.diagnose is None:
        return total
    # The score of a resolved failure is that of its cause plus that of its set.
    share = _einsum("js,s->j", true, resolved)
    cross = _einsum("njp,jsq,s->pq", slopes, tilt, resolved)
    total += _einsum("j,nj,njp,njq->pq", share, inverse, slopes, slopes) + cross + cross.T
    return total + _einsum("nj,js,s,jsp,jsq->pq", mass, reciprocal(true), resolved, tilt, tilt)


def _over_all_sets(mass: Array, slopes: Array, masking: Array) -> Array:
    """Return one outcome's information, (p, p), summed over candidate sets without listing them.

    With w = ``mass``, (m,), the score of the set with indicators c is Σ c_j ∇w_j / W, where W = Σ
    c_j w_j. Writing 1 / W² as ∫ s exp(-s W) ds makes the sum over all 2^m sets a product over the
    components.
    """
    scale = reciprocal(mass.sum())
    shares, depth = mass * scale, -math.log(epsilon(mass))
    # The trapezoid rule in log s converges geometrically.
    s = jnp.exp(np.arange(-depth / 3, depth + 3, 0.3).astype(mass.dtype))
    exponent = s[:, None] * shares[None]
    decay = jnp.where(exponent < depth + 5, jnp.exp(-exponent), 0)[:, None]  # (s, cause, member)
    factor = 1 - masking[None] + masking[None] * decay
    member = masking[None] * decay / jnp.where(factor > 0, factor, 1)
    weight = 0.3 * (s * s)[:, None] * shares[None] * factor.prod(2)
    pairs = _einsum("sc,scj,sck->jk", weight, member, member)
    pairs += jnp.diag(_einsum("sc,scj->j", weight, member * (1 - member)))
    return scale * _einsum("jp,jk,kq->pq", slopes, pairs, slopes)
