"""Samples simulated on demand, with no store."""
