"""Tests of a fit, and comparisons of fits."""
