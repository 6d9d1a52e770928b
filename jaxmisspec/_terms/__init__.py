"""Repairs: one class for each kind, and `augment`, which makes an ordinary model from a model and terms."""
