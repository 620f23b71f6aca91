"""Confidence limits on any quantity of a fit: Wald, profile and bootstrap."""
