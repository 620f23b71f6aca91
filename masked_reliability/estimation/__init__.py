"""Objectives, starting values, fits, verdicts, intervals and comparison."""
