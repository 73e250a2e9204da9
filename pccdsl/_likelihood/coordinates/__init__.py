"""The user's, the scaled and the unconstrained coefficients, and the maps between them."""
