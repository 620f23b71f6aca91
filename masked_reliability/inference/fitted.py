"""What a fit's constraints and diagnostics are computed from."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from masked_reliability.data.records import Data
from masked_reliability.fitting.coordinates import Constraints, rescaled
from masked_reliability.fitting.estimate import Estimate
from masked_reliability.fitting.search import Procedure


class Fitted(NamedTuple):
    """``data`` are bound to the model."""

    procedure: Procedure
    data: Data
    constraints: Constraints
    found: Estimate

    def centred_theta(self, z: Any) -> Any:
        """Return the parameters at z for `centred_data`, which stay in range wherever x lies."""
        system, coordinates = self.procedure.system, self.found.coordinates
        standard = coordinates.standard(system, z)
        return rescaled(system, standard, coordinates.log_unit, 0 * coordinates.centre)

    def centred(self) -> tuple[np.ndarray, Data]:
        """Return the estimate and the data, with covariates measured from their centre."""
        names, centre = self.procedure.system.covariates, self.found.coordinates.centre
        if not centre.any():
            return self.found.theta, self.data
        moved = {
            name: self.data.covariates[name] - c for name, c in zip(names, centre, strict=True)
        }
        return self.centred_theta(self.found.z), replace(self.data, covariates=moved)
