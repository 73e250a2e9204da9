"""Evaluating a model's formulas on rows, and turning their derivatives into those in the coefficients."""
