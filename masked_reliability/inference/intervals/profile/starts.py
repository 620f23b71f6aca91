"""Starting points from which to search the likelihood region of each fit."""

from itertools import product

import numpy as np

from masked_reliability.fitting.fits import Fits
from masked_reliability.fitting.starts import starting_value
from masked_reliability.fitting.summary import Summary
from masked_reliability.inference.intervals.profile.surface import Surface
from masked_reliability.numerics.lanes import take

_SCATTERED = 40


def starts_in_region(surface: Surface, chosen: np.ndarray) -> np.ndarray:
    """Return starting points for searching each chosen fit's likelihood region, (fits, starts, p).

    A few give one component a steep wear-out, and the rest are the scattered starts of a fit.
    Interchangeable components are put in the same order as in the estimate.
    """
    fits, system = surface.fits, surface.system
    summary, units = take(fits.samples.summary, chosen), surface.coordinates.log_unit[chosen]
    guesses = [(steep, 0) for steep in _with_a_steep_component(fits, chosen, summary)]
    guesses += [(summary, number) for number in range(_SCATTERED // surface.thinning)]
    standard = np.stack(
        [
            starting_value(system, guess, units, fits.constraints, 0 * chosen + number, _SCATTERED)
            for guess, number in guesses
        ],
        1,
    )
    fit = np.repeat(chosen, len(guesses))
    own = take(surface.coordinates, fit)
    z = np.nan_to_num(own.z_of_standard(system, standard.reshape(len(fit), -1)))
    z = surface.labelled_as_fitted(np.clip(z, own.lower, own.upper), fit)
    return z.reshape(standard.shape)


def _with_a_steep_component(fits: Fits, chosen: np.ndarray, summary: Summary) -> list[Summary]:
    """Return copies of the starting values ``summary``, each with one large Weibull shape.

    A cluster of failures can give a local maximum with such a component. In a series system the
    cluster must be the last failures, since no unit would outlive it.
    """
    system, last = fits.system, np.log([fits.data(i).t.max() for i in chosen])
    log_times_and_shapes = (
        [(last, 6), (last, 30)]
        if system.is_series
        else [(summary.first, 8), (summary.middle, 8), (last, 8)]
    )
    return [
        summary._replace(
            log_shape=np.where(own, np.log(shape), summary.log_shape),
            log_scale=np.where(own, log_time[:, None] + 1 / shape, summary.log_scale),
            watched=own | summary.watched,
        )
        for own, (log_time, shape) in product(np.eye(system.m, dtype=bool), log_times_and_shapes)
    ]
