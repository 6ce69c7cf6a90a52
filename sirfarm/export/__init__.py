"""A store in the file formats of other programs."""
