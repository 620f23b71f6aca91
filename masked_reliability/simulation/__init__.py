"""Observation schemes, simulated records and Monte Carlo studies."""
