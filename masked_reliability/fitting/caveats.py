"""Warnings that a fit may need whatever its status: an optimum that is real, but may mislead."""

import numpy as np

from masked_reliability.data.records import Data
from masked_reliability.data.rows import LEFT
from masked_reliability.fitting import estimate, verdicts
from masked_reliability.fitting.clusters import Cluster, chance_clusters
from masked_reliability.fitting.estimate import Estimate
from masked_reliability.fitting.search import Procedure
from masked_reliability.fitting.splines import splines_in
from masked_reliability.models.system.system import System
from masked_reliability.wording import listed


def caveats_of(
    procedure: Procedure, found: Estimate, data: Data, components: tuple[str, ...]
) -> list[str]:
    """Return the warnings that apply to a fit, in words. Call this within `on_host`."""
    # A prior is one of the remedies for a cluster, and for a hazard that touches 0.
    system, has_prior = procedure.system, procedure.criterion.penalty is not None
    clusters = [] if has_prior else chance_clusters(system, found, data)
    caveats = [
        _range_caveat(system, found),
        _cluster_caveat(system, clusters, components),
        _dependence_caveat(system, found, data),
        "" if has_prior else _spline_caveat(system, found, components),
    ]
    return [caveat for caveat in caveats if caveat]


def _range_caveat(system: System, found: Estimate) -> str:
    """Return a warning about estimates that overflow or underflow in the data's units, or ""."""
    lost = estimate.out_of_range(system, found.theta) & (found.roles == estimate.ESTIMATED)
    if found.status >= verdicts.NO_MAXIMUM or not lost.any():
        return ""
    names = listed(p.name for p, out in zip(system.layout.parameters, lost, strict=True) if out)
    centres = dict(zip(system.covariates, found.coordinates.centre, strict=True))
    where, remedy = "in this unit of time", "give times in a larger or smaller unit"
    if centres:
        where = f"at {listed(f'{name} = 0' for name in centres)}"
        remedy = f"subtract about {listed(f'{c:.4g} from {name}' for name, c in centres.items())}"
    return (
        f"But {names} {where} is out of the range of floating-point numbers, so it is not shown "
        f"rightly. The fit's own predictions are right. To see it, {remedy}."
    )


def _cluster_caveat(system: System, clusters: list[Cluster], components: tuple[str, ...]) -> str:
    """Return a warning about components that rest on very few failures, or "" if none does."""
    if not clusters:
        return ""
    sentences = [
        f"Component {components[c.component]} rests on very few failures: the fit attributes "
        f"{c.failures:.2g} to it, around age {c.age:.3g}."
        for c in clusters
    ]
    first = system.layout.parameters[system.layout.index[0, clusters[0].component]].name
    return (
        f"{' '.join(sentences)} So few may be a chance cluster, and then the component's estimates "
        f"and standard errors mean little. Hold a parameter such as {first} with fixed= or "
        "bounds=, give it a prior=, let components share it with shared=, or find the cause of "
        "more failures."
    )


def _dependence_caveat(system: System, found: Estimate, data: Data) -> str:
    """Return a warning if a copula is estimated from first failures alone (Tsiatis, 1975)."""
    paths = getattr(system.structure, "paths", ())
    if not system.copula or not (system.is_series or len(paths) == 1):
        return ""
    # States help only where they follow some component beyond the system's failure.
    followed = data.down is not None and ((data.down == 1).sum(1) > 1).any()
    if data.after is not None and data.by is not None:
        later = (data.after > data.t[:, None]) & (data.omega < LEFT)[:, None]
        followed |= later.any() or (np.isfinite(data.by).sum(1) > 1).any()
    if followed or (found.roles[system.kendall] == estimate.FIXED).all():
        return ""
    return (
        "A series shows only its first failure, and independent components can mimic any such "
        "records, so kendall and the components' own lives rest on the forms of the families and "
        "the copula. Hold it with fixed={'kendall': ...}, and see mr.plots.dependence(fit)."
    )


def _spline_caveat(system: System, found: Estimate, components: tuple[str, ...]) -> str:
    """Return a warning about spline hazards that touch 0, or "" if none does."""
    if found.coordinates.margins is None or found.status >= verdicts.NO_MAXIMUM:
        return ""
    held = found.coordinates.margins & (found.z <= found.coordinates.lower)
    which = [components[j] for j, (_, places) in splines_in(system).items() if held[places].any()]
    whose = f" of component{'s' * (len(which) > 1)} {listed(which)}" * (system.m > 1)
    return (
        f"The spline hazard{whose} touches 0, and would fit better still if it could go negative. "
        "This is the best fit in which it does not. Fewer knots may avoid that."
    ) * bool(which)
