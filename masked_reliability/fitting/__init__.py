"""Fitting a model: criteria, starting values, the search for the optimum, and its verdict."""
