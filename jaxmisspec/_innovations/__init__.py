"""The cut: one compiled pass gives each reading's innovation, its log density and their Jacobians.

Nothing above this package depends on the model, so a plain call runs all that on NumPy and compiles none
of it.
"""
