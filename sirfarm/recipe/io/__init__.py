"""Readers of the files that recipes name."""
