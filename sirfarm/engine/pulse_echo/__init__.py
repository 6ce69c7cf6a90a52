"""Pulse-echo RF: the routes, their choice, and the stage from traces to RF."""
