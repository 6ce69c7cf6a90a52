"""The Zarr store: its layout, how it is written safely, and what it holds."""
