"""Surfaces, probes, pulses and transmits: frozen values in SI units."""
