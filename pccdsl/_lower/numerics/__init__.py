"""The JAX forms of the language's functions.

These modules import only JAX, NumPy (which JAX needs) and each other, and no two share a name: `to_jax()` copies
their definitions into one file. Every function works element by element, in the precision of its arguments, and
keeps its first and second derivatives finite wherever its value is.
"""

MODULES = (
    "arithmetic",
    "elementary",
    "gaussian",
    "distributions",
    "densities",
    "terms",
    "quadrature",
    "integrals",
)
