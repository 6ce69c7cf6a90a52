"""The picture of one sample that `sirfarm preview` draws."""
