"""The parts of jaxopt in use. It is no longer maintained, so nothing else imports it."""

import warnings

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "JAXopt is no longer maintained", DeprecationWarning)
    from jaxopt import BFGS, LBFGSB
    from jaxopt.base import IterativeSolver, OptStep

__all__ = ["BFGS", "LBFGSB", "IterativeSolver", "OptStep"]
