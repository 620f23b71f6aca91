"""Expected information and sample sizes, without simulation."""
