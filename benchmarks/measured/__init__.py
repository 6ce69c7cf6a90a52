"""Comparisons with measured channel data: python -m benchmarks.measured FOLDER."""
