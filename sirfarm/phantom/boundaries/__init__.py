"""Specular boundaries, as sheets of scatterers by the Kirchhoff approximation, and their multiples."""
