"""What follows from a maximum: standard errors, diagnostics, profiles, the bootstrap and posterior draws."""
