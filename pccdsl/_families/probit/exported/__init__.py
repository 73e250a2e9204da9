"""The JAX form of the mixed probit, and all else that `to_jax()` copies. It may import only what can be copied too."""
