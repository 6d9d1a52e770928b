"""Fits parameters, and says how sure the fit is."""
