"""Bounded minimisers that take any objective and know nothing of lifetimes."""
