"""The true values of a fitted model's parameters, and of the quantities that a study estimates."""

import numpy as np

from masked_reliability.data.rows import DataError
from masked_reliability.fitting import labels
from masked_reliability.fitting.coordinates import Constraints, relabel
from masked_reliability.fitting.options import constraints_of
from masked_reliability.inference.estimands import estimand_of
from masked_reliability.models.model import Model, system_of
from masked_reliability.models.nesting import embedded, embedded_chances
from masked_reliability.models.system.masking import Bernoulli, BySet, MaskingLaw
from masked_reliability.models.system.system import System
from masked_reliability.quantities.records import Quantity
from masked_reliability.simulation.design import Design
from masked_reliability.studies.analysis import Analysis

_MOST_COMPARED = 16  # With more components, a masking law has too many candidate sets to list.


def true_parameters(
    truth: System, fitted: System, design: Design, constraints: Constraints
) -> np.ndarray:
    """Return the true theta in the fitted model's terms: all NaN unless it nests the true model.

    Under a wrong masking law the lifetime parameters keep their true values, so that the bias
    shows; only that law's own probabilities are then NaN. Where masking hides every cause,
    interchangeable components come in ascending order.
    """
    blocks = embedded(truth, fitted, np.asarray(design.theta))
    theta = np.full(fitted.size, np.nan)
    if blocks["families"] is None or np.isnan(blocks["families"]).any():
        return theta
    # A design may draw the sets by a law that is no part of the true model.
    if fitted.masking and (truth.masking or not design.generate):
        blocks["masking"] = embedded_chances(*_true_law(truth, design), fitted.masking)
    for block in fitted.blocks:
        theta[block.place] = np.nan if blocks[block.name] is None else blocks[block.name]
    if fitted.m == 1 or np.isnan(theta).any() or not design.is_black_box:
        return theta
    same = labels.alike(fitted, np.ones((fitted.m, fitted.m)), constraints)
    return np.asarray(relabel(fitted, theta, labels.ascending(fitted, theta, same)))


def true_quantities(
    truth: Model, analysis: Analysis, design: Design, true: np.ndarray
) -> np.ndarray:
    """Return the value at which a study's estimates of each quantity aim, or NaN if there is none.

    ``true`` is the true theta in the fitted model's terms. A function of that theta has a true
    value only if the fitted model nests the true one. Any other quantity is read from the true
    model, whatever is fitted.
    """
    system, values = system_of(truth), []
    components = analysis.components if len(analysis.components) == truth.m else None
    targets = analysis.questions.quantities.items()
    for (label, target), estimand in zip(targets, analysis.estimands[1:], strict=True):
        if estimand.entries != 1:
            raise ValueError(
                f"The quantity {label!r} gives {estimand.entries} numbers, and a row of a study is "
                "about one. List a quantity for each."
            )
        if not isinstance(target, Quantity):
            values.append(np.nan if np.isnan(true).all() else estimand.at(true).item())
        elif target.components and components is None:
            values.append(np.nan)  # No true component corresponds to the fitted one.
        else:
            of_truth = estimand_of(truth, target, components)  # It checks the quantity too.
            if np.isnan(true).any():
                own = true_parameters(system, system, design, constraints_of(truth))
                values.append(of_truth.at(own).item())
            else:  # The fit's constraints may have decided the components' order.
                values.append(estimand.at(true).item())
    return np.array(values, float)


def _true_law(truth: System, design: Design) -> tuple[MaskingLaw, np.ndarray]:
    """Return the masking law that draws the candidate sets, and its table of probabilities."""
    if truth.masking is None:
        matrix = np.asarray(design.masking)
        return Bernoulli(tuple(map(tuple, matrix)), m=truth.m), matrix.T
    return truth.masking, np.asarray(truth.masking.table(np.asarray(design.theta)[truth.chances]))


def refuse_impossible_sets(truth: System, fitted: System, design: Design) -> None:
    """Raise if the simulation can draw a candidate set that the fitted masking law rules out."""
    if (assumed := fitted.masking) is None or fitted.m != truth.m or assumed == truth.masking:
        return
    if design.generate:
        return
    law, table = _true_law(truth, design)
    if truth.m > _MOST_COMPARED and not isinstance(law, BySet):
        return
    inside = assumed.table(np.full(len(assumed.parameters), 1e-3))
    drawn, allowed = law.chances(table, law.sets) > 0, assumed.chances(inside, law.sets) > 0
    if (odd := drawn.any(0) & ~allowed.any(0)).any():
        members = np.flatnonzero(law.sets[:, odd.argmax()]).tolist()
        raise DataError(
            f"The simulation draws the candidate set {members}, which fit_model's masking "
            f"law, {assumed!r}, cannot give. Fit a law that can, or none."
        )
