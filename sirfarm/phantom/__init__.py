"""Scatterers and their ground truth, in SI units. Nothing here knows of recipes or of the engine."""
