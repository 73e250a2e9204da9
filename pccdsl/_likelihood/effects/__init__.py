"""Random effects: their place among a model's coefficients, their groups, and averages over them."""
