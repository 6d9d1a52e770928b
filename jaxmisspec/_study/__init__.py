"""Monte Carlo studies, on many devices and saved as they go."""
