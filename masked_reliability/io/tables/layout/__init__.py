"""Which column carries what, and whether the other columns and rows are harmless."""
