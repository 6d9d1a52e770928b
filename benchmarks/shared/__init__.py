"""What both the tests and the benchmarks use. Nothing here imports pytest."""
