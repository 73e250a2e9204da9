"""A row's likelihood as an integral over the common factors."""
