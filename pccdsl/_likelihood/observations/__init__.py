"""The rows that a likelihood is of: the estimation sample, its covariates and its outcomes."""
