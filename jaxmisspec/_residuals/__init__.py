"""The residuals' moments, and the tests and objectives that are built on them."""
