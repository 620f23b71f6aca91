"""The times and row types of the units, from the columns that have those roles."""
