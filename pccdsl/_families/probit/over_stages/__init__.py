"""A row's likelihood as an integral over its ordinal responses, by Genz's method."""
