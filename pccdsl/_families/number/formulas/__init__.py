"""Deriving formulas from F or a mass, and proving what can be known from their form."""
