"""Observation schemes, masking, Monte Carlo studies and test planning."""
