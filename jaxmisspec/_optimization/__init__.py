"""The one optimiser, for every fit of the library."""
