"""A number's distribution at given coefficients: its probabilities, quantiles and mean."""
