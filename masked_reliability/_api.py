"""The public names. Each is kept for good."""

from masked_reliability.bayes.priors import between
from masked_reliability.data.records import Data
from masked_reliability.data.rows import DataError, DataWarning
from masked_reliability.families.custom import family
from masked_reliability.families.registry import limited, register_family
from masked_reliability.families.spline import spline
from masked_reliability.fitting.curves import fit_curve
from masked_reliability.fitting.fit import fit
from masked_reliability.fitting.solve import solve
from masked_reliability.inference.comparison import compare, lr_test
from masked_reliability.inference.incidence import incidence
from masked_reliability.inference.nonparametric import nonparametric
from masked_reliability.inference.result import Fit
from masked_reliability.inference.stress_strength import stress_strength
from masked_reliability.io.loading import load
from masked_reliability.io.tables.reader import read_data
from masked_reliability.models import copula, masking
from masked_reliability.models.by_name import get_model, list_models, register_model
from masked_reliability.models.constructors import (
    coherent,
    k_out_of_n,
    mixture,
    parallel,
    series,
    single,
)
from masked_reliability.models.model import Model
from masked_reliability.quantities import quantity
from masked_reliability.simulation import observe
from masked_reliability.simulation.simulate import simulate
from masked_reliability.studies.monte_carlo import monte_carlo
from masked_reliability.studies.planning.information import expected_information
from masked_reliability.studies.planning.sample_sizes import sample_size
from masked_reliability.studies.study import Study
from masked_reliability.studies.sweeps import sweep
from masked_reliability.wording import FitWarning

__all__ = [
    "Data",
    "DataError",
    "DataWarning",
    "Fit",
    "FitWarning",
    "Model",
    "Study",
    "between",
    "coherent",
    "compare",
    "copula",
    "expected_information",
    "family",
    "fit",
    "fit_curve",
    "get_model",
    "incidence",
    "k_out_of_n",
    "limited",
    "list_models",
    "load",
    "lr_test",
    "masking",
    "mixture",
    "monte_carlo",
    "nonparametric",
    "observe",
    "parallel",
    "quantity",
    "read_data",
    "register_family",
    "register_model",
    "sample_size",
    "series",
    "simulate",
    "single",
    "solve",
    "spline",
    "stress_strength",
    "sweep",
]
