"""The derivatives that a search sees, in natural units, to hold against the plain likelihood."""

import numpy as np

from masked_reliability.fitting.objective import CompiledObjective
from masked_reliability.likelihood.packing import pack
from masked_reliability.models.model import system_of


def expansion(model, theta, data):
    system = system_of(model)
    objective = CompiledObjective.of(system, list(filter(None, pack(system, data))))
    matrix, offset = system.to_table
    point = np.concatenate([np.zeros(1 + len(system.covariates)), matrix @ theta + offset])
    total, size = objective.total(point[None], np.zeros(1, int))[0], len(matrix)
    hessian = matrix.T @ total[1 + size :].reshape(size, size) @ matrix
    return total[0], total[1 : 1 + size] @ matrix, hessian
