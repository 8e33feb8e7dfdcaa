"""What surrounds a long computation: its resources, tasks, checkpoints, progress and output files."""
