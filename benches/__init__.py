"""Benchmarks of the built binary."""
