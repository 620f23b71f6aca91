"""Lifetime records and their checks."""
