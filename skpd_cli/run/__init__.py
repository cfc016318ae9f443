"""The run folder: its names and formats."""
