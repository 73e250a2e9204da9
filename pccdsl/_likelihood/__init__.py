"""Log-likelihoods and their exact derivatives, computed from a model's kernels and its data."""
