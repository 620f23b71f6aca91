"""Views of a fit, row by row: the likely cause of each failure, and the residuals."""

import numpy as np
import pandas as pd

from masked_reliability.arrays import AnyArray
from masked_reliability.data.records import map_ages, with_only_covariates, without_components
from masked_reliability.data.rows import RIGHT
from masked_reliability.fitting.fits import Fits
from masked_reliability.inference.draws import mean_cause_shares
from masked_reliability.inference.fitted import Fitted
from masked_reliability.likelihood.loglik import cause_shares
from masked_reliability.models.model import Model
from masked_reliability.runtime.compiler import on_host


def attribution(fits: Fits, components: tuple[str, ...]) -> pd.DataFrame:
    """Return, for each failure of one fit, the share of its likelihood that each cause has."""
    rows = np.flatnonzero(fits.data(0).omega != RIGHT)
    if fits.draws is None:
        shares = cause_shares(fits.system, *Fitted.of(fits).centred())
    else:
        shares = mean_cause_shares(fits)
    return pd.DataFrame(shares[rows], pd.Index(rows, name="row"), list(components))


def cox_snell(model: Model, fitted: Fitted) -> pd.DataFrame:
    """Return the Cox–Snell residuals: the data with each age t replaced by the fitted H(t)."""
    theta, data = fitted.centred()

    def cumulative_hazard(t: AnyArray) -> AnyArray:
        # An infinite age means no truncation, even where a limited population keeps H finite.
        values = model.cumulative_hazard(theta, t, covariates=data.covariates)
        return np.where(np.isinf(t), np.inf, values)

    with on_host():
        residuals = map_ages(cumulative_hazard, without_components(data))
    return with_only_covariates(residuals, {}).to_frame()
