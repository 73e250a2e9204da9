"""Estimates that are functions of the coefficients, with their standard errors and intervals."""
