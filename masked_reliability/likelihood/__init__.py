"""The log-likelihood that every model uses, with its score and Hessian."""
