"""Tests given values, and ranks the suspects."""
