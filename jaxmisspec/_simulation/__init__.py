"""Draws series from a model."""
