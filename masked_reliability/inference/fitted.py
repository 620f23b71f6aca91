"""One fit of a batch with its data, for the questions that are asked row by row."""

from dataclasses import replace
from typing import NamedTuple

from masked_reliability.arrays import AnyArray
from masked_reliability.data.records import Data
from masked_reliability.data.validation import is_traced
from masked_reliability.fitting.coordinates import Constraints, rescaled
from masked_reliability.fitting.estimate import Estimate
from masked_reliability.fitting.fits import Fits
from masked_reliability.fitting.search import Procedure
from masked_reliability.numerics.lanes import take


class Fitted(NamedTuple):
    """How a model was fitted, to which records, within which bounds, and what was found."""

    procedure: Procedure
    data: Data  # matched to the model
    constraints: Constraints
    found: Estimate

    @classmethod
    def of(cls, fits: Fits, i: int = 0) -> "Fitted":
        """Return the fit at position ``i`` of a batch."""
        return cls(fits.procedure, fits.data(i), fits.constraints, take(fits.estimate, i))

    def centred_theta(self, z: AnyArray) -> AnyArray:
        """Return theta at the optimiser's coordinates z, for covariates measured from their means.

        Unlike the parameters at covariates of zero, these cannot overflow.
        """
        system, coordinates = self.procedure.system, self.found.coordinates
        standard = coordinates.standard(system, z)
        return rescaled(system, standard, coordinates.log_unit, 0 * coordinates.centre)

    def centred(self) -> tuple[AnyArray, Data]:
        """Return the estimate of theta and the data, both for covariates centred at their means."""
        names, centre = self.procedure.system.covariates, self.found.coordinates.centre
        if not names or not (is_traced(centre) or centre.any()):
            return self.found.theta, self.data
        moved = {
            name: self.data.covariates[name] - c for name, c in zip(names, centre, strict=True)
        }
        return self.centred_theta(self.found.z), replace(self.data, covariates=moved)
