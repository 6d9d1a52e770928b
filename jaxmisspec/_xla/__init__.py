"""All that leans on JAX's internals or on XLA's habits.

Internals are imported where they are used, so that one that is missing only turns the `switch` off.
"""
