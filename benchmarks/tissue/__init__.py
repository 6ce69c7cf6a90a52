"""Tissue that varies: accuracy against the wave equation, and speed."""
