"""Distributing a recipe's samples over a Dask cluster."""
