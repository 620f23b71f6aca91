"""Ways to run the search: `solve`, on the host, and on curves; their options and messages."""
