"""One-way fields: impulse responses, pressure and beam maps."""
