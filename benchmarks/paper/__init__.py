"""El Kolei and Patras's tables and figures, reproduced."""
