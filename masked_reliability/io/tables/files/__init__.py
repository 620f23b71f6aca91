"""File formats and frames: to a `Table` of cells, and back."""
