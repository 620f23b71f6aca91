"""File formats and frames: to a `RawTable` of cells, and back."""
