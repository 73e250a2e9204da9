"""An outcome that is a number: continuous, or a count. It may be censored or truncated."""
