"""Tissue whose sound speed and attenuation vary: waves marched through its slice, and their echoes."""
