"""Each unit's time, censoring, truncation and count: finding their columns, and reading them."""
