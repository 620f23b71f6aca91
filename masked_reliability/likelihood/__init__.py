"""The one log-likelihood, with its score and Hessian."""
