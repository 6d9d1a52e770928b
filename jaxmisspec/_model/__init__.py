"""The state space model, its parameters and their coordinates."""
