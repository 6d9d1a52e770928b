"""Reads tables of option quotes: their columns, dates and numbers."""
