"""Runs a filter over the rows, and smooths and forecasts."""
