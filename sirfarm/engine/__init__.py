"""Arrays in, RF out: the spline-based spatial impulse response method."""
