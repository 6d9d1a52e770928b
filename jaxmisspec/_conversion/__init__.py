"""Makes a model and its parameters from another library's."""
