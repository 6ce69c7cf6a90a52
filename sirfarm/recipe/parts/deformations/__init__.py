"""Parts that deform the parts before them."""
