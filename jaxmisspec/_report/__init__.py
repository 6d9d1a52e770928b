"""Renders a report's sections as plain text, or as one page with its figures in SVG."""
