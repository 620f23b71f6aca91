"""Structures, and families joined by a structure."""
