"""Reads a caller's data, and makes a call into a `Problem`."""
