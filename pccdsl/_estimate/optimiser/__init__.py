"""Maximising one smooth function, and the geometry at its maximum. Nothing here chooses where to start."""
