"""The page about a store that `sirfarm report` writes."""
