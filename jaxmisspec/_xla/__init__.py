"""All that leans on JAX's internals or on XLA's habits."""
