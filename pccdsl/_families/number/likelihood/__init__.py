"""The likelihood of a number that may be censored or truncated, in its fast form and its JAX form."""
