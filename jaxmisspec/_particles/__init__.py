"""The bootstrap particle filter, which referees the Gaussian ones."""
