"""The signals that a pulse is made of, and their convolution."""
