"""Quantities of a lifetime model, such as a B10 life: their formulas, ranges and names."""
