"""Profile-likelihood limits: the extent of a quantity over a fit's likelihood region."""
