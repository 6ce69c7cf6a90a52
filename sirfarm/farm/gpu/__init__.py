"""Finding, testing and choosing GPUs."""
