"""The recipe tables of the scanner: presets, pulses, sequences, impairments and outputs."""
