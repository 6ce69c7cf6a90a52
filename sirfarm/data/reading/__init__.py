"""Reading a store: datasets, samples and their order."""
