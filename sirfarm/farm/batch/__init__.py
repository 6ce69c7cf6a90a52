"""Workers as jobs of a batch scheduler, such as Slurm."""
