"""The base of the functions that the library builds for a model."""

import equinox as eqx


class ModelFunction(eqx.Module):
    """A pytree, so that equal models share compiled code, which `jax.jit` can also take as its function."""

    def __hash__(self) -> int:
        # Equinox hashes the fields, and an array has no hash. A plain function is hashed by identity too.
        return id(self)
