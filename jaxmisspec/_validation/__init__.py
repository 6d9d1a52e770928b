"""Judges a model by what it predicts."""
